"""Plans an aggregation: reads the history, finds its series and times, and cuts it into parts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._aggregation.catalog import Catalogued, build_catalog
from nnmint_dask._aggregation.moves import Move
from nnmint_dask._aggregation.parts import Part, SpilledRows
from nnmint_dask._aggregation.spills import Spill, Spilled, spill_rows
from nnmint_dask._aggregation.timelines import Timeline, kinds_of, make_timelines, resolution
from nnmint_dask._arrays import Integers
from nnmint_dask._errors import InputError
from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._io.schema import Shape
from nnmint_dask._io.source import BATCH_ROWS, Dataset, Source
from nnmint_dask._options.aggregate import PERIOD, AggregateOptions
from nnmint_dask._runtime.memory import task_allowance
from nnmint_dask._runtime.tasks import Runner, Task, batched
from nnmint_dask._spelling import spell
from nnmint_dask._tables.checks import warn_of_marks, warn_of_twins
from nnmint_dask._tables.columns import require_columns, require_numbers, require_single_values
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._warnings import warn

PART_ROWS = 2**20  # unless one period has more
SPILL_ROWS = 2**23  # a part reads a piece of each spill, so they are large
_SPILLS_WANTED = 8

# Bytes, about. `python -m benchmarks aggregate` prints the prediction beside the peak.
_PER_SPILLED_ROW = 30
_PER_SPILLED_VALUE = 16
_PER_READ_ROW = 100
_PER_SERIES = 250
_PER_WRITTEN_ROW = 60
_PER_WRITTEN_CELL = 12


@dataclass(frozen=True)
class AggregatePlan:
    shape: Shape  # of the result
    parts: list[Part]
    catalog: str
    levels: dict[str, int]  # how many series each has
    part_memory: int
    memory: int  # of the largest task

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts)


def plan_aggregation(
    source: Source, options: AggregateOptions, runner: Runner, scratch: str
) -> AggregatePlan:
    """The parts' rows are then in `scratch`."""
    dataset = source.open(_known_columns(options), runner, f"{scratch}/input")
    _check_columns(dataset, options)
    spills, spill_memory = _spill(dataset, options, runner, scratch)
    times = pc.unique(pa.concat_arrays([spill.times for spill in spills]))
    place_of, timelines = make_timelines(times, options)
    places = [place_of[pc.index_in(spill.times, times).to_numpy()] for spill in spills]

    # No spill has more series than the history.
    catalog_memory = _PER_SERIES * max(s.n_series for s in spills) + 12 * max(
        s.rows for s in spills
    )
    task = Task(build_catalog, (spills, places, options, scratch), catalog_memory)
    catalogued: Catalogued = runner.gather("finding series", [task])[0]
    _warn_of_labels(catalogued)
    _warn_of_moves(catalogued.moves, times.take(np.argsort(place_of)))

    step = max(PART_ROWS // catalogued.n_series, 1)
    parts = [part for own in timelines for part in _parts(own, step, spills, places, catalogued)]
    cells = min(step, max(len(own.times) for own in timelines)) * catalogued.n_series
    part_memory = cells * (
        _PER_WRITTEN_ROW + _PER_WRITTEN_CELL * (len(options.columns) + 2 * len(options.value))
    )
    names = map(options.level_name, options.levels)
    return AggregatePlan(
        _shape(dataset, timelines[0].times.type, options),
        parts,
        catalogued.path,
        dict(zip(names, catalogued.level_sizes, strict=True)),
        part_memory,
        max(spill_memory, _PER_SERIES * catalogued.n_series, part_memory),
    )


def _known_columns(options: AggregateOptions) -> KnownColumns:
    return KnownColumns(
        text=options.labels,
        time=options.time,
        numbers=options.value,
        cells=options.value[0] if len(options.value) == 1 else None,
        keeps_offsets=True,
    )


def _check_columns(dataset: Dataset, options: AggregateOptions) -> None:
    schema, root = dataset.schema, dataset.root
    require_columns(schema, options.keys, spell("structure"), root)
    require_columns(schema, options.group, spell("group"), root)
    require_columns(schema, [options.time], spell("time"), root)
    require_numbers(schema, options.value, spell("value"), root)
    require_single_values(schema, (*options.labels, options.time), root)


def _spill(
    dataset: Dataset, options: AggregateOptions, runner: Runner, scratch: str
) -> tuple[list[Spill], int]:
    """Return the spills, and the memory that a task needed."""
    sizes = [fragment.rows for fragment in dataset.fragments]
    per_row = _PER_SPILLED_ROW + _PER_SPILLED_VALUE * len(options.value)
    per_batch = min(max(sizes), BATCH_ROWS) * int(2 * dataset.row_bytes + _PER_READ_ROW)
    room = (task_allowance(runner.memory_limit) - per_batch) // per_row
    limit = min(SPILL_ROWS, max(min(sum(sizes) // _SPILLS_WANTED, room), BATCH_ROWS))
    scanner = dataset.scanner([*options.labels, options.time, *options.value])
    common, tasks = (scanner, options, resolution(kinds_of(options)), scratch), []
    for run in batched(dataset.fragments, sizes, limit):
        capacity = min(sum(fragment.rows for fragment in run), limit)
        tasks.append(Task(spill_rows, (run, capacity, *common), capacity * per_row + per_batch))
    read: list[Spilled] = runner.gather("reading the history", tasks)
    if not (spills := [spill for some in read for spill in some.spills]):
        raise InputError(f"No row of {dataset.root} has a value. Check {spell('value')}.")
    if empty := sum(some.empty for some in read):
        warn(
            "empty-values",
            "Values are null, and count as absent: as 0 from a series' first value on",
            count=empty,
            example=next(some.first_empty for some in read if some.empty),
            remedy="If they are unknown and not 0, fill them in first.",
        )
    return spills, max(task.memory for task in tasks)


def _warn_of_labels(catalogued: Catalogued) -> None:
    if catalogued.marks:
        if_sums = f"If such rows are sums, they count twice: leave them out with {spell('where')}."
        warn_of_marks(catalogued.marks, if_sums)
    warn_of_twins(catalogued.twins)


def _warn_of_moves(moves: list[Move], times: pa.Array) -> None:
    for move in moves:
        until, since = as_text(times.take([move.until, move.since]), is_time=True).to_pylist()
        warn(
            "moved-keys",
            "A nested key changes its parent, and is summed as two series that both go on",
            count=move.cases,
            example=f"{move.child}, under {move.old_parent} until {until} and under "
            f"{move.new_parent} from {since}",
            remedy="If it has moved, give all its rows its present parent.",
        )


def _parts(
    timeline: Timeline,
    step: int,
    spills: Sequence[Spill],
    places: Sequence[Integers],
    catalogued: Catalogued,
) -> Iterator[Part]:
    count = len(timeline.times)
    reach = np.searchsorted(timeline.period_of, np.arange(count), side="right")
    rows = np.append(0, np.cumsum(catalogued.started))[reach]
    sources: list[list[SpilledRows]] = [[] for _ in range(0, count, step)]
    for spill, own, numbered in zip(spills, places, catalogued.numbered, strict=True):
        periods = timeline.period_of[own]
        part_of = np.where((periods >= 0) & (periods < count), periods // step, -1)
        numbers, firsts = np.unique(part_of, return_index=True)
        lasts = len(part_of) - np.unique(part_of[::-1], return_index=True)[1]
        for number, first, last in zip(numbers, firsts, lasts, strict=True):
            if number >= 0:
                within = np.where(part_of[first:last] == number, periods[first:last] % step, -1)
                sources[number].append(
                    SpilledRows(spill.path, numbered, spill.start[first : last + 1], within)
                )
    for first, own_sources in zip(range(0, count, step), sources, strict=True):
        some = slice(first, first + step)
        times = pa.concat_arrays([timeline.times[some]])  # a slice would be sent whole
        if size := int(rows[some].sum()):
            yield Part(timeline.kind, times, reach[some], own_sources, size)


def _shape(dataset: Dataset, time: pa.DataType, options: AggregateOptions) -> Shape:
    def declared(name: str) -> pa.DataType:
        kind = dataset.schema.field(name).type
        return kind.value_type if pa.types.is_dictionary(kind) else kind

    types = {options.id: pa.string(), PERIOD: pa.string()} | {
        n: declared(n) for n in options.labels
    }
    types |= {options.time: time} | dict.fromkeys(options.value, pa.float64())
    schema = pa.schema([(name, types[name]) for name in options.columns])
    return Shape(schema, frozenset(options.columns) - set(options.value))
