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
from nnmint_dask._tables.axes import describe_row, is_summed_over, problem_identities
from nnmint_dask._tables.columns import numbers_of
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import describe_cells, encoded
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.marks import marks_of


@dataclass
class Scan:
    nulls: Counter[str] = field(default_factory=Counter)  # NaN included
    marks: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))  # by column
    infinite: int = 0
    first_infinite: str = ""
    time_range: tuple[str, str] | None = None


def scan(dataset: Dataset, labels: Sequence[str], time: str, values: Sequence[str]) -> Scan:
    found, times = Scan(), []
    for table in dataset.batches([*labels, time, *values]):
        for name in table.column_names:
            is_float = pa.types.is_floating(table[name].type)
            missing = (
                np.isnan(numbers_of(table[name])).sum() if is_float else table[name].null_count
            )
            found.nulls[name] += int(missing)
        for name in labels:
            found.marks[name].update(marks_of(table[name], name))
        for name in values:
            rows = np.flatnonzero(np.isinf(numbers_of(table[name])))
            if len(rows) and not found.infinite:
                found.first_infinite = describe_cells(table, rows[0], [time, *labels])
            found.infinite += len(rows)
        times.append(_ends(encoded(table[time].combine_chunks()).dictionary))
    if ends := as_text(_ends(pa.concat_arrays(times)), is_time=True).to_pylist():
        found.time_range = ends[0], ends[-1]
    return found


def _ends(values: pa.Array) -> pa.Array:
    values = values.drop_null()
    order = pc.array_sort_indices(values)
    return values.take(pa.concat_arrays([order[:1], order[-1:]]))


def rows_of(
    found: Locations, problems: Integers, options: TableOptions, names: Sequence[str], limit: int
) -> pa.Table:
    """Return the rows of some problems, `limit` at most."""
    dataset, wanted = found.dataset, Index.of(found.problems.keys[problems])
    fragments = [
        p for k, p in enumerate(dataset.fragments) if np.isin(found.problems_in(k), problems).any()
    ]
    kept, rows = [], 0
    for table in dataset.scanner(names).batches(fragments):
        hashes = problem_identities(table, options.axes)
        is_wanted = wanted.find(hashes) >= 0
        kept.append(table if is_wanted.all() else table.filter(is_wanted))
        if (rows := rows + len(kept[-1])) >= limit:
            break
    return pa.concat_tables(kept).slice(0, limit).unify_dictionaries().combine_chunks()


def lacks_forecast(table: pa.Table, options: TableOptions) -> Flags:
    return np.asarray(np.any([np.isnan(numbers_of(table[v])) for v in options.value], axis=0))


def empty_bottom_rows(dataset: Dataset, options: TableOptions) -> tuple[int, str]:
    """Count the rows that set every key but lack a forecast, and name the first."""
    count, first = 0, ""
    for table in dataset.batches(options.columns):
        empty = table.filter(lacks_forecast(table, options))
        for key in options.keys:
            empty = empty.filter(~is_summed_over(empty, key, options.axes))
        if len(empty) and not count:
            first = describe_row(empty, 0, options.axes)
        count += len(empty)
    return count, first
