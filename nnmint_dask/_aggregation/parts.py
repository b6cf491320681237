"""A part is every series over some periods of one kind. One task sums it and writes it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nnmint_dask._aggregation.scratch import stored_values
from nnmint_dask._aggregation.series import SeriesIndex
from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._errors import InputError
from nnmint_dask._jit import kernel
from nnmint_dask._options.aggregate import PERIOD, AggregateOptions
from nnmint_dask._runtime.worker import CACHES
from nnmint_dask._storage import storage
from nnmint_dask._tables.identity.labels import describe_cells


class ScratchRows(NamedTuple):
    """The rows of some neighbouring times in one scratch file."""

    path: str
    numbered: str  # the file with each row's bottom series
    start: Integers  # of each time's rows, and the end of the last
    periods: Integers  # each time's place in the part, or -1


@dataclass(frozen=True)
class Part:
    kind: str | None
    times: pa.Array
    reach: Integers  # how many of the history's times have passed by the end of each period
    sources: list[ScratchRows]
    rows: int


def sum_part(part: Part, index_path: str, options: AggregateOptions) -> pa.Table:
    """Return the part's rows, by level, series and time. Columns of text are coded."""
    index = CACHES.indexes.get(index_path, lambda: SeriesIndex.load(index_path))
    width = len(options.value)
    sums = np.zeros((len(index.first), len(part.times) * width))
    errors = np.zeros_like(sums[: index.n_bottom])
    for source in part.sources:
        first, last = int(source.start[0]), int(source.start[-1])
        series = np.frombuffer(storage.read(source.numbered, 4 * first, 4 * last), np.uint32)
        values = stored_values(source.path, width, first, last)
        _add_rows(sums, errors, series, values, source.start - first, source.periods)
    sums[: index.n_bottom] += errors
    del errors
    _add_up(sums, index.parts, index.wholes)

    # A series has every period from that of its first row on.
    starts = np.searchsorted(part.reach, index.first[index.written], side="right")
    places, periods, values = _listed(sums, index.written, starts, width, part.rows)
    table = index.labels.take(places).append_column(options.time, part.times.take(periods))
    if part.kind:
        codes = np.zeros(len(table), np.int32)
        table = table.append_column(PERIOD, pa.DictionaryArray.from_arrays(codes, [part.kind]))
    for name, column in zip(options.value, values, strict=True):
        if not (is_finite := np.isfinite(column)).all():
            row = describe_cells(table, int(is_finite.argmin()), (*options.labels, options.time))
            raise InputError(
                f"The sum of '{name}' is too large for float64, at {row}.\n"
                "Correct its values, or give them in a larger unit."
            )
        table = table.append_column(name, pa.array(column))
    return table


@kernel
def _add_rows(
    sums: Floats,
    errors: Floats,
    series: Integers,
    values: Floats,
    start: Integers,
    periods: Integers,
) -> None:
    """Keep what each addition rounds away, so that the order of the rows hardly ever shows."""
    width = values.shape[1]
    for time in range(len(periods)):
        if periods[time] < 0:
            continue
        for row in range(start[time], start[time + 1]):
            for k in range(width):
                cell = series[row], periods[time] * width + k
                before, value = sums[cell], values[row, k]
                sums[cell] = after = before + value
                if before != 0:
                    taken = after - before
                    errors[cell] += (before - (after - taken)) + (value - taken)


@kernel
def _add_up(sums: Floats, parts: Integers, wholes: Integers) -> None:
    """Fill the aggregates' rows, which are 0, from those of the bottom."""
    for link in range(len(parts)):
        part, whole = sums[parts[link]], sums[wholes[link]]
        for k in range(len(part)):
            whole[k] += part[k]


@kernel
def _listed(
    sums: Floats, written: Integers, starts: Integers, width: int, rows: int
) -> tuple[Integers, Integers, Floats]:
    places, periods = np.empty(rows, np.uint32), np.empty(rows, np.uint32)
    values, row = np.empty((width, rows)), 0
    for place in range(len(written)):
        for period in range(starts[place], sums.shape[1] // width):
            places[row], periods[row] = place, period
            for k in range(width):
                values[k, row] = sums[written[place], period * width + k]
            row += 1
    return places, periods, values
