"""The memory that a task will need, and the memory and cores that a worker can give."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import product
from pathlib import Path

import psutil

from nnmint_dask._options import TableOptions
from nnmint_dask._solvers.bpv.block.lanes import LANES
from nnmint_dask._tables.overrides.table import OVERRIDE_BYTES

_COMPILING_BYTES = 200 * 2**20  # what compiling the kernels leaves behind
PROCESS_BYTES = 350 * 2**20 + _COMPILING_BYTES  # Python, the libraries, and small cached work
_USABLE_FRACTION = 0.8  # Dask pauses a worker beyond this
# Version 2 of control groups has one tree for all controllers, and version 1 a tree for each.
_CGROUP_TREES = ("", "memory", "cpu,cpuacct", "cpuacct,cpu")
_MEMORY_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")
_QUOTA_FILES = (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])

# Bytes, fitted to the peaks that `python -m benchmarks memory` measures.
_PER_ROW = 40  # identities, row numbers, and the encoded file
_PER_ROW_AND_VALUE = 32
_PER_SERIES = 200  # the series index, and the solver's vectors
_PER_SERIES_AND_KEY = 8
_PER_OVERLAP_VALUE = 60  # its links, and the solver's vectors
_PER_GRID_PLACE = 20
_PER_REWEIGHTED_VALUE = 60  # a problem's own variances, and what they are made of
_PER_BOUNDED_PLAN_VALUE = 300  # each may be a class, in a hierarchy of its own
_PER_RESIDUAL_SERIES = 100
_PER_RESIDUAL_ROW = 100  # of a batch as it is read, which Arrow's allocator then keeps
_RESIDUAL_BATCH = 2**20
# A bit to find repeats, and for the average the value. Twice, since the arrays may have to grow.
_PER_PAST_VALUE = {"totals": 2.25 / 8, "average": 2.25 * (8 + 1 / 8)}
_COPIES_OF_FACTOR = 2.6  # the residuals as read, U, and the solver's rows for aggregates
_COPIES_OF_CORE = 8  # periods × periods, or series × series if that is less
_CACHED_PER_SERIES = 120
_CACHED_COPIES_OF_FACTOR = 1.3  # U, and the solver's rows for aggregates
_COPIES_OF_HISTORY = 3  # the residuals as read, as the weights get them, and as draws do
_COPIES_OF_KEPT_DRAWS = 2.4  # the column, its encoded pages, and the file
_PER_SERIES_AND_QUANTILE = 32
_PER_SERIES_AND_THREAD = 20 * LANES  # the vectors of a block, mostly those of its aggregates
_PER_THREAD = 8 * 2**20  # chunks of series, with all their draws
_PER_PERIOD_AND_THREAD = 2_000 * LANES  # L-BFGS keeps two vectors of each round


def predict_memory(
    options: TableOptions,
    *,
    rows: int,
    row_bytes: float,
    series: int,
    values: int,
    grid: int,
    periods: int,
    past_series: int,
    draws: int,
    overrides: int = 0,
) -> int:
    """Return the peak of a task with `rows`, whose largest problem has `series`.

    With periods, that problem solves for more `values`, on a `grid` of periods × series.
    `past_series` is the number of series whose `periods` residuals, or history, it holds.
    """
    models = len(options.value)
    need = rows * (2 * row_bytes + _PER_ROW + _PER_ROW_AND_VALUE * models)
    need += series * (_PER_SERIES + _PER_SERIES_AND_KEY * len(options.axes.series))
    if options.period:
        need += values * _PER_OVERLAP_VALUE + grid * _PER_GRID_PLACE
    factor = 0
    if options.uses_residuals or options.needs_history:
        need += past_series * _PER_RESIDUAL_SERIES * models
        need += min(past_series * periods, _RESIDUAL_BATCH) * _PER_RESIDUAL_ROW
    if options.needs_history:
        need += past_series * periods * _PER_PAST_VALUE[options.proportions]
    if options.weighting.residuals == "every period":
        factor = 8 * periods * max(past_series, series) * models
        need += factor * (_COPIES_OF_FACTOR + (1 if options.fixed else 0))
        need += 8 * min(periods, series) ** 2 * _COPIES_OF_CORE
        if options.robust:  # each problem scales U by itself, and with periods each period's too
            need += 8 * periods * values * _CACHED_COPIES_OF_FACTOR
    if options.robust or options.weighting.of_intervals:
        need += values * _PER_REWEIGHTED_VALUE
    if options.makes_plan:
        need += rows * _PER_ROW_AND_VALUE * (models + 1) + overrides * OVERRIDE_BYTES
        need += values * _PER_BOUNDED_PLAN_VALUE * bool(options.bound_columns)
    if options.group or options.allow_varying:
        # The caches still hold the hierarchy before this one and, if it varies, its residuals.
        need += series * _CACHED_PER_SERIES + factor * _CACHED_COPIES_OF_FACTOR
    if options.allow_varying:
        need += factor + past_series * _PER_RESIDUAL_SERIES * models
    if options.samplings:
        columns = models * len(options.quantiles)
        need += rows * _PER_ROW_AND_VALUE * columns
        # While draws are held, the point solve is over and nothing is being written.
        spare = rows * (row_bytes + (_PER_ROW_AND_VALUE - 8) * (models + columns))
        drawing = _drawing_memory(options, rows, values, periods, draws)
        drawing -= spare + series * (_PER_SERIES - _CACHED_PER_SERIES)
        # The residuals as read are freed before any draw is made, unless groups share them.
        history = 8 * periods * max(past_series, series) * models * options.draws_use_residuals
        kept = history * bool(options.group or options.allow_varying)
        need += max(history * _COPIES_OF_HISTORY, drawing + kept - factor)
    return int(need)


def expected_draws(options: TableOptions, samples: int, periods: int) -> int:
    """Return the draws of a problem with this many `samples` and `periods` of residuals."""
    by_source = {"sample": samples, "residuals": min(periods, options.draws)}
    return max((by_source.get(own.source, options.draws) for own in options.samplings), default=0)


def _drawing_memory(
    options: TableOptions, rows: int, series: int, periods: int, draws: int
) -> float:
    models = len(options.value)
    knots = max(len(options.base_quantile_columns(v)) for v in options.value)
    need: float = 8 * series * (-(-draws // LANES) * LANES + len(options.quantiles))
    need += series * _PER_SERIES_AND_QUANTILE * knots
    need += thread_memory(options, series, periods)
    for sampling in options.samplings:
        size = 8 if sampling.source == "residuals" else 2 * sampling.uses_residuals
        need += series * min(periods, draws) * size * (2 if options.group else 1)
    if options.sample:
        need += 16 * series * draws
    elif options.keep_draws:
        need += 8 * rows * draws * models * _COPIES_OF_KEPT_DRAWS
    return need


def thread_memory(options: TableOptions, series: int, periods: int) -> int:
    """Return what a thread takes to solve a block of draws."""
    shifted = 8 * LANES * (options.weighting.residuals == "every period")
    need = _PER_THREAD + series * (_PER_SERIES_AND_THREAD + shifted)
    return need + _PER_PERIOD_AND_THREAD * periods if options.samplings else 0


def task_allowance(limit: int) -> int:
    """Return what the tasks of a process with this limit may take together."""
    return max(int(limit * _USABLE_FRACTION) - PROCESS_BYTES, 0)


def largest_task(limit: int) -> int:
    """Return the most that one task may take, alone in a process whose kernels are compiled."""
    return max(int(limit * _USABLE_FRACTION) - PROCESS_BYTES + _COMPILING_BYTES, 0)


def limit_for(need: int) -> int:
    """Return the smallest worker that allows a task."""
    return int((need + PROCESS_BYTES) / _USABLE_FRACTION) + 1


def machine_memory() -> int:
    """Return the machine's memory, or less if a container, SLURM or systemd allows less.

    `distributed.system` reads only the top control group, and so misses those last two.
    """
    limits = [psutil.virtual_memory().total]
    for group, name in product(_control_groups(), _MEMORY_FILES):
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int((group / name).read_text()))
    return min(limits)


@cache
def machine_cores() -> int:
    """Return the cores that this process may run on, or fewer if a control group allows fewer.

    `dask.system` counts them too, but importing it adds 6 to 12% to a small run of 0.75 s.
    """
    process = psutil.Process()
    cores = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count()
    limits = [cores or 1]
    for group, names in product(_control_groups(), _QUOTA_FILES):
        with suppress(OSError, ValueError):
            quota, period = (int(word) for n in names for word in (group / n).read_text().split())
            limits.append(math.ceil(quota / period))
    return min(limit for limit in limits if limit > 0)


def _control_groups() -> Iterator[Path]:
    """Yield the folders of this process's control groups, and of each group above them."""
    groups = {}
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups.update(dict.fromkeys(controllers.split(","), group))
    for tree in _CGROUP_TREES:
        inner = Path(groups.get(tree.partition(",")[0], "").lstrip("/"))
        yield from (Path("/sys/fs/cgroup", tree, folder) for folder in (inner, *inner.parents))


def format_bytes(count: int) -> str:
    return f"{count / 1e9:,.2f} GB" if count >= 1e9 else f"{count / 1e6:,.0f} MB"
