"""Tells keys, groups, ids and the sample column from columns that only describe a series."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._errors import InputError
from nnmint_dask._inspection.findings import UNKNOWN_HIERARCHY
from nnmint_dask._inspection.guesses import ID_NAMES, SAMPLE_NAMES, column_named
from nnmint_dask._inspection.scan import Scan
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.columns import numbers_of
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import encoded, hash_rows
from nnmint_dask._tables.identity.ranks import rank_keys
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.total_labels import TotalLabelFinder

# Ids as `nnmint aggregate` writes them: North/*/milk or, with one key, a lone *.
_SUMMED_PART = r"(^|/)\*(/|$)"
_ONE_OF_SEVERAL = r"(^|/)\*/|/\*$"
_OFTEN_ORDINARY = ("na", "none")


class Sample(NamedTuple):
    """The rows of one time, or of one period of each kind."""

    table: pa.Table
    is_whole: bool
    labels: Sequence[str]  # the columns that could be keys, groups or an id
    partitions: Sequence[str]


def guess_roles(
    one_time: Sample, scanned: Scan, given: Mapping[str, Any], totals: Mapping[str, set[str]]
) -> TableOptions:
    """Complete the `given` options.

    A key is null, or holds one of its `totals` labels, where it is summed over. A group never is.
    A column is neither if the others tell the rows apart without it.
    """
    (sample, is_whole, labels, partitions), chosen = one_time, dict(given)
    summed = [c for c in labels if scanned.nulls[c] or totals.get(c)]
    taken = [*given.get("keys", ()), *given.get("group", ())]
    unsummed = [name for name in labels if name not in (*taken, *summed, given.get("id"))]
    draw = given.get("sample") or column_named(unsummed, SAMPLE_NAMES)
    free = [name for name in labels if name not in (*taken, draw)]
    distinct = {name: _distinct(sample, [name]) for name in labels}
    id_column = given.get("id") or column_named(free, ID_NAMES)
    id_column = id_column or next((c for c in free if _has(sample, c, _ONE_OF_SEVERAL)), None)
    has_parts = id_column is not None and _has(sample, id_column, _SUMMED_PART)

    is_by_id = not given.keys().isdisjoint(("hierarchy", "id", "id_separator"))
    # Where no row sums series, each series may still add up over time.
    has_sums = is_by_id or has_parts or "keys" in given or set(summed) & set(free)
    is_single = "period" in given and not has_sums
    if "keys" not in given and not is_by_id and not is_single:
        # Ids have no nulls, and one of them is often called Total.
        keys = [c for c in summed if c in free and c != id_column]
        if id_column is None:
            is_by_id = not keys and len(free) == 1
        else:
            is_by_id = (
                not scanned.nulls[id_column] and _distinct(sample, keys) < distinct[id_column]
            )
    if is_by_id:
        if not free:
            raise InputError("No column looks like an id.\nName it with --id.")
        series = [id_column or max(free, key=distinct.__getitem__)]
        chosen["id"] = series[0]
        if given.keys().isdisjoint(("hierarchy", "id_separator")):
            chosen |= {"id_separator": "/"} if has_parts else {"hierarchy": UNKNOWN_HIERARCHY}
    elif is_single:
        series = []
    else:
        series = list(given.get("keys") or [c for c in summed if c in free] or free)
        if not series:
            raise InputError("No column looks like a key or an id.\nName them with --keys.")

    candidates = [c for c in free if c not in series and c not in summed]
    # A group needs an aggregate and a series beneath it, so it has two rows at least.
    likely = [c for c in candidates if is_single or 2 * distinct[c] <= len(sample)]
    group = list(given.get("group") or likely)
    optional = [] if "group" in given else sorted(group, key=distinct.__getitem__, reverse=True)
    optional = [c for c in optional if c not in partitions and (is_whole or distinct[c] > 1)]
    if is_whole and not is_by_id and "keys" not in given and summed:
        optional += series[::-1]
    draws = [draw] if draw else []
    if is_whole and "sample" not in given:  # last, so that a column that repeats it goes instead
        optional += draws
    needless = _needless(sample, [*series, *group, *draws], optional)
    chosen["sample"] = None if draw in needless else draw
    chosen["group"] = [name for name in group if name not in needless]
    if not is_by_id and not is_single:
        chosen["keys"] = [name for name in series if name not in needless] or series
        chosen["total_label"] = [label for key in chosen["keys"] for label in totals.get(key, ())]
    return TableOptions(**chosen)


def _has(sample: pa.Table, column: str, pattern: str) -> bool:
    labels = as_text(encoded(sample[column].combine_chunks()).dictionary)
    return bool(pc.match_substring_regex(labels, pattern).true_count)


def _distinct(sample: pa.Table, columns: Sequence[str]) -> int:
    return len(Index.of(hash_rows(sample, columns)))


def _needless(sample: pa.Table, columns: Sequence[str], optional: Sequence[str]) -> set[str]:
    """Drop each `optional` column in turn if the rest tell as many rows apart. Return those."""
    hashes, needless = hash_rows(sample, columns), set()
    distinct = len(Index.of(hashes))
    for name in optional:
        without = hashes - hash_rows(sample, [name])
        if len(Index.of(without)) == distinct:
            hashes = without
            needless.add(name)
    return needless


def suspected_totals(scanned: Scan, group: Sequence[str]) -> dict[str, set[str]]:
    """Return, by column, the likely total labels where there is no null to mark a sum."""
    suspects = scanned.total_labels.items()
    return {c: labels for c, labels in suspects if not scanned.nulls[c] and c not in group}


def confirmed_totals(
    suspected: Mapping[str, set[str]], sample: pa.Table, options: TableOptions
) -> dict[str, set[str]]:
    """Keep those that could be sums in `sample`, which has all the rows of a time or period."""
    columns = [*options.keys, *options.group, *options.axes.sample, *options.axes.period]
    finder = TotalLabelFinder(*rank_keys(sample, columns, ()), columns)
    found = finder.in_problem(np.arange(len(sample), dtype=np.uint32))

    def could_be_sum(key: str, label: str) -> bool:
        if not found.could_be_sum.get(key, {}).get(label, True):
            return False
        if label.lower() not in _OFTEN_ORDINARY or not found.summed:
            return True
        sizes = np.abs(numbers_of(sample[options.value[0]]))
        has_label = np.asarray(pc.equal(as_text(sample[key].combine_chunks()), label))
        # A sum is hardly less than half of its parts.
        return not 0 < 2 * np.nansum(sizes[has_label]) < np.nansum(sizes[~has_label])

    return {key: {m for m in labels if could_be_sum(key, m)} for key, labels in suspected.items()}
