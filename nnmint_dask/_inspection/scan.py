"""Reads an input in batches: counts over all of its rows, and the rows of chosen problems."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._io.source import Dataset
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.locate import Locations
from nnmint_dask._tables.axes import describe_row, problem_identities, series_identities
from nnmint_dask._tables.columns import numbers_of
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import describe_cells, encoded
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.choice import layout_of
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.layouts.total_labels import possible_totals_of


@dataclass
class Scan:
    """What one pass over every row counts, before the roles of the labels are known."""

    nulls: Counter[str] = field(default_factory=Counter)  # NaN included
    # By column: the values that look as if they stood for a sum.
    total_labels: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    infinite: Counter[str] = field(default_factory=Counter)
    first_infinite: dict[str, str] = field(default_factory=dict)  # the row, by column
    time_range: tuple[str, str] | None = None


def scan(dataset: Dataset, labels: Sequence[str], time: str, values: Sequence[str]) -> Scan:
    scanned, times = Scan(), []
    for batch in dataset.batches([*labels, time, *values]):
        for name in batch.column_names:
            is_float = pa.types.is_floating(batch[name].type)
            missing = (
                np.isnan(numbers_of(batch[name])).sum() if is_float else batch[name].null_count
            )
            scanned.nulls[name] += int(missing)
        for name in labels:
            scanned.total_labels[name].update(possible_totals_of(batch[name], name))
        for name in values:
            rows = np.flatnonzero(np.isinf(numbers_of(batch[name])))
            if len(rows) and not scanned.infinite[name]:
                scanned.first_infinite[name] = describe_cells(batch, rows[0], [time, *labels])
            scanned.infinite[name] += len(rows)
        times.append(_ends(encoded(batch[time].combine_chunks()).dictionary))
    if ends := as_text(_ends(pa.concat_arrays(times)), is_time=True).to_pylist():
        scanned.time_range = ends[0], ends[-1]
    return scanned


def _ends(values: pa.Array) -> pa.Array:
    values = values.drop_null()
    order = pc.array_sort_indices(values)
    return values.take(pa.concat_arrays([order[:1], order[-1:]]))


def rows_of(locations: Locations, problems: Integers, names: Sequence[str], limit: int) -> pa.Table:
    """Return the rows of some problems, `limit` at most."""
    dataset, wanted = locations.dataset, Index.of(locations.problems.keys[problems])
    fragments = [
        fragment
        for k, fragment in enumerate(dataset.fragments)
        if np.isin(locations.problems_in(k), problems).any()
    ]
    kept, rows = [], 0
    for batch in dataset.scanner(names).batches(fragments):
        is_wanted = wanted.find(problem_identities(batch, locations.axes)) >= 0
        kept.append(batch if is_wanted.all() else batch.filter(is_wanted))
        if (rows := rows + len(kept[-1])) >= limit:
            break
    return pa.concat_tables(kept).slice(0, limit).unify_dictionaries().combine_chunks()


def lacks_forecast(table: pa.Table, options: TableOptions) -> Flags:
    return np.asarray(np.any([np.isnan(numbers_of(table[v])) for v in options.value], axis=0))


def empty_bottom_rows(
    dataset: Dataset, options: TableOptions, hierarchy: IdHierarchy | None, among: Index | None
) -> tuple[int, str]:
    """Count the bottom rows that lack a forecast, and name the first.

    `among` has the problems to look in, if not all.
    """
    count, first = 0, ""
    for batch in dataset.batches(options.columns):
        empty = batch.filter(lacks_forecast(batch, options))
        if among is not None:
            empty = empty.filter(among.find(problem_identities(empty, options.axes)) >= 0)
        layout = layout_of(empty, options, series_identities(empty, options.axes), hierarchy)
        empty = empty.filter(layout.is_bottom())
        if len(empty) and not count:
            first = describe_row(empty, 0, options.axes)
        count += len(empty)
    return count, first
