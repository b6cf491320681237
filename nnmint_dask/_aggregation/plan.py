"""Plans an aggregation: reads the history, finds its series and times, and cuts it into parts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._aggregation.parts import Part, ScratchRows
from nnmint_dask._aggregation.scratch import ScratchFile, TaskFiles, store_rows
from nnmint_dask._aggregation.series import FoundSeries, find_series
from nnmint_dask._aggregation.timelines import Timeline, kinds_of, make_timelines, resolution
from nnmint_dask._arrays import Integers
from nnmint_dask._errors import InputError
from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._io.schema import Shape, decoded_type
from nnmint_dask._io.source import BATCH_ROWS, Dataset, Source
from nnmint_dask._options.aggregate import PERIOD, AggregateOptions
from nnmint_dask._runtime.resources import task_allowance
from nnmint_dask._runtime.tasks import Runner, Task, batched
from nnmint_dask._spelling import spell
from nnmint_dask._tables.columns import require_columns, require_numbers, require_single_values
from nnmint_dask._warnings import pass_on, warn

PART_ROWS = 2**20  # unless one period has more
SCRATCH_ROWS = 2**23  # a part reads some rows of each scratch file, so they are large
_FILES_WANTED = 8

# Bytes, about. `python -m benchmarks aggregate` prints the prediction beside the peak.
_PER_SCRATCH_ROW = 30
_PER_SCRATCH_VALUE = 16
_PER_READ_ROW = 100
_PER_SERIES = 250
_PER_WRITTEN_ROW = 60
_PER_WRITTEN_CELL = 12


@dataclass(frozen=True)
class AggregatePlan:
    shape: Shape  # of the result
    parts: list[Part]
    index_path: str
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
    files, reading_memory = _read_history(dataset, options, runner, scratch)
    times = pc.unique(pa.concat_arrays([file.times for file in files]))
    place_of, timelines = make_timelines(times, options)
    places = [place_of[pc.index_in(file.times, times).to_numpy()] for file in files]

    # No file has more series than the history.
    index_memory = _PER_SERIES * max(file.n_series for file in files)
    index_memory += 12 * max(file.rows for file in files)
    given = files, places, times.take(np.argsort(place_of)), options, scratch
    [found] = runner.gather("finding series", [Task(find_series, given, index_memory)])
    pass_on(found.warnings)

    step = max(PART_ROWS // found.n_series, 1)
    parts = [part for own in timelines for part in _parts(own, step, files, places, found)]
    cells = min(step, max(len(own.times) for own in timelines)) * found.n_series
    part_memory = cells * (
        _PER_WRITTEN_ROW + _PER_WRITTEN_CELL * (len(options.columns) + 2 * len(options.value))
    )
    names = map(options.level_name, options.levels)
    return AggregatePlan(
        _shape(dataset, timelines[0].times.type, options),
        parts,
        found.path,
        dict(zip(names, found.level_sizes, strict=True)),
        part_memory,
        max(reading_memory, _PER_SERIES * found.n_series, part_memory),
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


def _read_history(
    dataset: Dataset, options: AggregateOptions, runner: Runner, scratch: str
) -> tuple[list[ScratchFile], int]:
    """Return the scratch files, and the memory that a task needed."""
    sizes = [fragment.rows for fragment in dataset.fragments]
    per_row = _PER_SCRATCH_ROW + _PER_SCRATCH_VALUE * len(options.value)
    per_batch = min(max(sizes), BATCH_ROWS) * int(2 * dataset.row_bytes + _PER_READ_ROW)
    room = (task_allowance(runner.memory_limit) - per_batch) // per_row
    limit = min(SCRATCH_ROWS, max(min(sum(sizes) // _FILES_WANTED, room), BATCH_ROWS))
    scanner = dataset.scanner([*options.labels, options.time, *options.value])
    common, tasks = (scanner, options, resolution(kinds_of(options)), scratch), []
    for run in batched(dataset.fragments, sizes, limit):
        capacity = min(sum(fragment.rows for fragment in run), limit)
        tasks.append(Task(store_rows, (run, capacity, *common), capacity * per_row + per_batch))
    read: list[TaskFiles] = runner.gather("reading the history", tasks)
    if not (files := [file for some in read for file in some.files]):
        raise InputError(f"No row of {dataset.root} has a value. Check {spell('value')}.")
    if empty := sum(some.empty for some in read):
        warn(
            "empty-values",
            "Values are null, and count as absent: as 0 from a series' first value on",
            count=empty,
            example=next(some.first_empty for some in read if some.empty),
            remedy="If they are unknown and not 0, fill them in first.",
        )
    return files, max(task.memory for task in tasks)


def _parts(
    timeline: Timeline,
    step: int,
    files: Sequence[ScratchFile],
    places: Sequence[Integers],
    found: FoundSeries,
) -> Iterator[Part]:
    count = len(timeline.times)
    reach = np.searchsorted(timeline.period_of, np.arange(count), side="right")
    rows = np.append(0, np.cumsum(found.started))[reach]
    sources: list[list[ScratchRows]] = [[] for _ in range(0, count, step)]
    for file, own, numbered in zip(files, places, found.numbered, strict=True):
        periods = timeline.period_of[own]
        part_of = np.where((periods >= 0) & (periods < count), periods // step, -1)
        numbers, firsts = np.unique(part_of, return_index=True)
        lasts = len(part_of) - np.unique(part_of[::-1], return_index=True)[1]
        for number, first, last in zip(numbers, firsts, lasts, strict=True):
            if number >= 0:
                within = np.where(part_of[first:last] == number, periods[first:last] % step, -1)
                sources[number].append(
                    ScratchRows(file.path, numbered, file.start[first : last + 1], within)
                )
    for first, own_sources in zip(range(0, count, step), sources, strict=True):
        some = slice(first, first + step)
        times = pa.concat_arrays([timeline.times[some]])  # a slice would be sent whole
        if size := int(rows[some].sum()):
            yield Part(timeline.kind, times, reach[some], own_sources, size)


def _shape(dataset: Dataset, time: pa.DataType, options: AggregateOptions) -> Shape:
    types = {options.id: pa.string(), PERIOD: pa.string()}
    types |= {name: decoded_type(dataset.schema.field(name).type) for name in options.labels}
    types |= {options.time: time} | dict.fromkeys(options.value, pa.float64())
    schema = pa.schema([(name, types[name]) for name in options.columns])
    return Shape(schema, frozenset(options.columns) - set(options.value))
