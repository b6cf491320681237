"""Divides a finished output among tasks, and gives them a folder for scratch files."""

import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Integers
from nnmint_dask._errors import InputError, NnmintError, OptionError
from nnmint_dask._hierarchy.structure import MAX_SERIES
from nnmint_dask._io.opening import open_source
from nnmint_dask._io.source import Dataset, Fragment, Source
from nnmint_dask._options import ClusterOptions, TableOptions
from nnmint_dask._plan.locate import Locations, locate_problems
from nnmint_dask._plan.packing import join_problems, largest
from nnmint_dask._publish.contents import STAGING
from nnmint_dask._publish.finished import Finished, ShardedParts
from nnmint_dask._review.reading import (
    OutputPart,
    plan_names,
    quantile_names,
    suspect_names,
    unit_names,
)
from nnmint_dask._runtime.resources import format_bytes, largest_task, limit_for
from nnmint_dask._runtime.tasks import Runner, batched
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._tables.columns import require_columns, require_labels, require_numbers
from nnmint_dask._warnings import collecting

# The command's runners show their progress, and the functions' do not.
OpenRunner = Callable[[ClusterOptions], AbstractContextManager[Runner]]

_ROWS_PER_TASK = 2**18  # small files are read together up to this
_BYTES_PER_ROW = 400  # the series index, the index that matches actuals, and one model's arrays
_BYTES_PER_QUANTILE = 40  # of a row: its array, those of the base, and their copies by series
_BYTES_PER_OVERRIDDEN_ROW = 600  # its texts, and one copy of them for sums by override
# With periods, the rows share a series index, and the arrays span a grid of periods × series.
_BYTES_PER_PERIOD_ROW = 60
_BYTES_PER_SERIES = 250
_BYTES_PER_GRID_PLACE = 100


@dataclass(frozen=True)
class LocatedParts:
    """Forecasts, as far as actuals need to know them in order to find their tasks."""

    options: TableOptions
    locations: Locations
    part_of_problem: Integers
    count: int
    runner: Runner
    error: Callable[[str], InputError] = InputError  # for a fault in the forecasts


@dataclass(frozen=True)
class ReviewPlan:
    """An output's parts. Problems are located only if needed."""

    finished: Finished
    dataset: Dataset
    parts: list[OutputPart]
    runner: Runner

    @property
    def options(self) -> TableOptions:
        """The run's, `resolved`."""
        return self.parts[0].options

    @cached_property
    def locations(self) -> Locations:
        axes = self.options.axes
        return locate_problems(self.dataset, axes, self.runner, "finding problems")

    @cached_property
    def part_of_problem(self) -> Integers:
        part_of = np.empty(len(self.locations.problems), np.int32)
        numbers = {f.file.path: k for k, part in enumerate(self.parts) for f in part.fragments}
        for k, fragment in enumerate(self.dataset.fragments):
            part_of[self.locations.problems_in(k)] = numbers[fragment.file.path]
        return part_of

    def located(self) -> LocatedParts:
        where = self.locations, self.part_of_problem, len(self.parts)
        return LocatedParts(self.options, *where, self.runner, self.parts[0].changed_error)

    def parts_with_every_group(self) -> list[OutputPart]:
        """Return the parts that hold the first problem of a group."""
        _, first = np.unique(self.locations.group_of, return_index=True)
        return [self.parts[number] for number in np.unique(self.part_of_problem[first])]


def plan_review(
    finished: Finished, hierarchy: str | None, runner: Runner, by_shard: bool = False
) -> ReviewPlan:
    """Check the output's columns, and pack its whole bundles of files into parts.

    A sharded problem is a part. Unless the caller reads it `by_shard`, it must fit a worker.
    """
    source = _open_hierarchy(finished, hierarchy)
    dataset = finished.dataset()
    schema, options = dataset.schema, finished.options.resolved(dataset.schema.names)
    numbers = (*options.value, *options.reconciled_columns, *quantile_names(options))
    units, plans, texts = unit_names(options), plan_names(options), options.override_columns
    require_labels(schema, options, finished.root)
    require_numbers(schema, numbers, "forecasts", finished.root)
    require_numbers(schema, units, spell("whole_units"), finished.root)
    require_numbers(schema, plans, spell("overrides"), finished.root)
    require_columns(schema, texts, spell("overrides"), finished.root)
    for name, column in options.bound_columns.items():
        require_numbers(schema, [column], spell(name), finished.root)
    require_columns(schema, options.columns, spell("fixed"), finished.root)
    require_columns(schema, marks := suspect_names(options), spell("robust"), finished.root)
    for name in marks:
        if (kind := schema.field(name).type) != pa.bool_():
            raise InputError(f"The column '{name}' in {finished.root} holds {kind}, not booleans.")
    needed = [dataset.fragments[0].file.path, *([source.files[0].path] if source else [])]
    runner.require_visible(needed)

    scanner = dataset.scanner([*options.columns, *numbers, *units, *marks, *plans, *texts])
    # Kept draws are most of a row, and only `verify` reads them, a few at a time.
    lists = sum(options.draws_column(value) is not None for value in options.value)
    read_bytes = max(dataset.row_bytes - 8 * lists * finished.manifest.summary.get("draws", 0), 0)
    own_bytes = _BYTES_PER_ROW + _BYTES_PER_QUANTILE * len(quantile_names(options))
    most_rows = max(_ROWS_PER_TASK * _BYTES_PER_ROW // own_bytes, 1)
    bundles: dict[str | ShardedParts, list[Fragment]] = {}
    for fragment in dataset.fragments:
        bundles.setdefault(finished.bundle_of(fragment.file.path), []).append(fragment)

    def part_of(fragments: list[Fragment], sharded: ShardedParts | None = None) -> OutputPart:
        memory = int(_rows(fragments) * (2 * read_bytes + own_bytes))
        return OutputPart(fragments, scanner, options, source, memory, sharded)

    parts = [part_of(own, name) for name, own in bundles.items() if not isinstance(name, str)]
    whole = [own for name, own in bundles.items() if isinstance(name, str)]
    for some in batched(whole, map(_rows, whole), most_rows):
        parts.append(part_of([fragment for bundle in some for fragment in bundle]))
    plan = ReviewPlan(finished, dataset, parts, runner)
    if options.period:
        needs = zip(parts, _memory_with_periods(plan, read_bytes), strict=True)
        parts[:] = [replace(part, memory=memory) for part, memory in needs]
    overridden = finished.manifest.summary.get("overridden_rows", 0) * len(plans)
    for k, part in enumerate(parts):  # any part may have all of them
        more = _BYTES_PER_OVERRIDDEN_ROW * min(overridden, part.rows * len(plans))
        parts[k] = replace(part, memory=part.memory + more)
    for part in () if by_shard else parts:
        _require_room(part, runner)
    return plan


def _require_room(part: OutputPart, runner: Runner) -> None:
    if part.sharded and (part.memory > largest_task(runner.memory_limit) or part.rows > MAX_SERIES):
        advice = f"Give workers {format_bytes(limit_for(part.memory))} or more."
        raise NnmintError(
            f"The problem {part.sharded.problem.name} was sharded, and its {part.rows:,} rows fit "
            "no worker. Only `nnmint verify` reads a problem shard by shard.\n"
            + (advice if part.rows <= MAX_SERIES else "Query its files with a tool for tables.")
        )


def _memory_with_periods(plan: ReviewPlan, read_bytes: float) -> list[int]:
    """Return each part's. A level with few periods leaves much of the grid without rows."""
    locations, count = plan.locations, len(plan.parts)
    with collecting():  # the run gave these warnings, and tasks name the faults
        joined = join_problems(locations, plan.options, keep_going=True)
    problem_of, n_problems = joined.of_located, len(joined.rows)
    part_of = largest(problem_of, plan.part_of_problem, n_problems)
    draws = largest(problem_of, locations.rows // locations.series, n_problems)
    widest = largest(problem_of, locations.series, n_problems)
    quantiles = _BYTES_PER_QUANTILE * len(quantile_names(plan.options))
    need = joined.rows * (2 * read_bytes + _BYTES_PER_PERIOD_ROW) + widest * _BYTES_PER_SERIES
    need += joined.grid * draws * (_BYTES_PER_GRID_PLACE + quantiles)
    return list(map(int, np.bincount(part_of, need, count)))


def _rows(fragments: list[Fragment]) -> int:
    return sum(fragment.rows for fragment in fragments)


def _open_hierarchy(finished: Finished, override: str | None) -> Source | None:
    """Return the hierarchy of an output with ids: the run's own, unless another is given."""
    options = finished.options
    if options.hierarchy is None:
        if override is not None:
            raise OptionError(
                f"{finished.root} was reconciled with {spell('keys')}, so it is its own hierarchy. "
                f"Drop {spell('hierarchy')}.",
                "hierarchy",
            )
        return None
    root = storage.resolve(options.hierarchy if override is None else override)
    try:
        return open_source(root, "the hierarchy", finished.reading)
    except InputError:
        if override is not None:
            raise
        raise InputError(
            f"{finished.root} was reconciled with the hierarchy {root}, which is gone.\n"
            f"Pass {spell('hierarchy')} with its new path."
        ) from None


@contextmanager
def scratch_folder(
    output: str | None, chosen: str | None, cluster: ClusterOptions, runner: Runner
) -> Iterator[str]:
    """`output` is the finished output that is being read, if there is one."""
    is_local = cluster.scheduler in ("threads", "processes")
    if chosen is not None or (output is None and not is_local):
        parent = storage.resolve(tempfile.gettempdir() if chosen is None else chosen)
        # The underscore hides it from readers, should it lie within a data set.
        folder = f"{parent}/_nnmint-{uuid.uuid4().hex}"
        try:
            _require_shared(folder, runner)
            yield folder
        finally:
            storage.remove_tree(folder)
    elif is_local:
        with tempfile.TemporaryDirectory(prefix="nnmint-", ignore_cleanup_errors=True) as folder:
            yield folder
    else:
        # The output is the only storage that workers are known to share. The name has the form
        # of a run's staging folder, so the next run clears what a killed command leaves.
        folder = f"{output}/{STAGING}/{uuid.uuid4().hex}"
        try:
            yield folder
        finally:
            storage.remove_tree(folder)
            storage.remove_if_empty(f"{output}/{STAGING}")


def _require_shared(folder: str, runner: Runner) -> None:
    storage.write(f"{folder}/probe", b"")
    try:
        runner.require_visible([f"{folder}/probe"])
    except NnmintError as error:
        raise NnmintError(
            f"{str(error).splitlines()[0]}\nPass {spell('scratch')} with a folder that every "
            "worker has at the same path as the client: a shared disk, or a bucket."
        ) from None
