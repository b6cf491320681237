"""Decides which groups are sharded, by which key, and where its values are cut."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._errors import InputError, NnmintError, counted
from nnmint_dask._hierarchy.structure import MAX_SERIES
from nnmint_dask._io.files.listing import digest
from nnmint_dask._options import MAX_KEYS
from nnmint_dask._plan.locate import members_of
from nnmint_dask._plan.plan import Part, Plan
from nnmint_dask._publish.manifest import ShardedProblem
from nnmint_dask._runtime.resources import (
    format_bytes,
    largest_task,
    limit_for,
    predict_memory,
    task_allowance,
)
from nnmint_dask._runtime.tasks import Runner, batched
from nnmint_dask._shards.key_values import MAX_KEY_VALUES, Cuts, KeyCounts, TooManyValues
from nnmint_dask._shards.match import IdParts
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import describe_group, describe_problem
from nnmint_dask._tables.layouts.misspelling import twin_warnings
from nnmint_dask._tables.periods import MAX_GRID, group_periods
from nnmint_dask._warnings import RunWarning

MAX_COUPLING_ROWS = 5_000_000  # in a problem; the client solves for them
SHARD_ROWS = 2**20  # unless one value has more. Larger ones only miss the processor's caches.
_LEAST_SHARDS = 4
_FEWEST_ROWS = 2**10  # however little memory there is
_PER_PAST_VALUE = 32  # with periods, a shard holds its residuals as read, by kind, and summed


@dataclass(frozen=True)
class WholeProblem:
    """A problem that is to be sharded."""

    name: str
    identities: Hashes  # its own or, with periods, those of each period
    calendar: pa.Table | None  # with periods, a row of each
    rows: int
    coupling_rows: int
    part: Part  # that it would have been in


@dataclass(frozen=True)
class ShardedGroup:
    """All the problems of a group are cut alike."""

    number: int
    name: str
    ids: IdParts
    cuts: Cuts
    problems: list[WholeProblem]
    memory: int  # the predicted peak of its largest task
    warnings: list[RunWarning]  # on the key's values, of which a shard sees only some

    def fingerprints(self, problem: WholeProblem) -> list[str]:
        """Return that of each shard, and then that of the coupling rows."""
        cuts = self.cuts.key, self.cuts.firsts
        whole = digest(problem.part.fingerprint, problem.identities.tobytes().hex(), cuts)
        return [digest(whole, k) for k in range(self.cuts.count + 1)]

    def as_planned(self, problem: WholeProblem) -> ShardedProblem:
        return ShardedProblem(problem.name, self.cuts.key, self.cuts.count, problem.coupling_rows)


def plan_shards(plan: Plan, key: str | None, runner: Runner) -> tuple[Plan, list[ShardedGroup]]:
    """Return the plan without the parts of the groups that are sharded, and those groups.

    That is all of them if a `key` is given, and otherwise those with a part that fits no worker.
    """
    room = largest_task(runner.memory_limit)
    problems = plan.problems
    set_of_group = plan.packing.set_of_group
    sets = {part.group_set for part in plan.parts if key or part.memory > room > 0}
    is_vast = (problems.values > MAX_SERIES) | (problems.grid > MAX_GRID)
    sets.update(set(set_of_group[problems.group_of[is_vast]].tolist()) - {-1})
    if not sets or plan.options.obstacle_to_sharding:
        return plan, []
    groups = np.flatnonzero(np.isin(set_of_group, list(sets))).tolist()
    sharded = [_plan_group(plan, group, key, runner) for group in groups]
    return replace(plan, parts=[p for p in plan.parts if p.group_set not in sets]), sharded


def _plan_group(plan: Plan, group: int, given: str | None, runner: Runner) -> ShardedGroup:
    locations, axes = plan.locations, plan.options.axes
    located = np.flatnonzero(locations.group_of == group)
    numbers, problem_of = np.unique(plan.problems.of_located[located], return_inverse=True)
    members = members_of(problem_of, len(numbers))
    ids = IdParts(plan.options.id, plan.options.id_separator)
    if ids.separator:
        depths = KeyCounts(group, locations, ids, runner).depths()
        ids = _with_depth(
            ids, {int(depths[own].max()) for own in members}, given, plan.options.columns
        )
    counts, keys = (
        KeyCounts(group, locations, ids, runner),
        (given,) if given else ids.keys or axes.series,
    )
    by_located, examples = counts.coupling_rows(keys)
    coupling = np.array([by_located[own].sum(axis=0) for own in members])
    parts = [plan.parts[plan.packing.part_of[located[own[0]]]] for own in members]
    name = describe_group(examples, 0, axes)

    rows = plan.problems.rows[numbers]
    need = _memory_of(plan, int(numbers[rows.argmax()]), parts[0])
    chooser = _Chooser(counts, need, int(rows.max()), int(rows.sum()), runner.memory_limit)
    cuts, memory, labels = chooser.choose(
        dict(zip(keys, coupling.max(axis=0).tolist(), strict=True)), name
    )

    def whole(k: int, own: Integers) -> WholeProblem:
        calendar, named = None, describe_problem(examples, int(own[0]), axes)
        if axes.period:
            calendar = examples.take(own)
            (periods,) = group_periods(calendar, np.ones(len(own), np.int64), plan.options)
            named = "/".join(filter(None, (name, f"{axes.time}={periods.overlaps[0]}")))
        sizes = int(rows[k]), int(coupling[k, keys.index(cuts.key)])
        return WholeProblem(
            named, locations.problems.keys[located[own]], calendar, *sizes, parts[k]
        )

    warnings = twin_warnings((cuts.key, *pair) for pair in counts.stray_twins(cuts.key, labels))
    problems = [whole(*own) for own in enumerate(members)]
    return ShardedGroup(group, name, ids, cuts, problems, memory, warnings)


def _with_depth(ids: IdParts, depths: set[int], key: str | None, used: tuple[str, ...]) -> IdParts:
    """`depths` are the most parts of an id in each problem, and `used` the columns with a role."""
    ids = replace(ids, depth=max(depths))
    if ids.depth > MAX_KEYS:
        raise InputError(
            f"An id has over {MAX_KEYS} parts, which is the limit.\nCheck {spell('id_separator')}."
        )
    if len(depths) > 1:
        raise InputError(
            f"Ids have up to {ids.depth} parts in one problem and only {min(depths)} in another "
            "of its group, so they cannot be sharded alike.\n"
            "Check for a lost file, or reconcile those times in separate runs."
        )
    if key and key not in ids.keys:
        raise InputError(
            f"{spell('shard_by')} is '{key}', but no id has more than "
            f"{counted(ids.depth, 'part')}.\n"
            f"Name an earlier part, or check {spell('id_separator')}."
        )
    for name in sorted(set(ids.keys) & set(used))[:1]:
        raise InputError(f"The column '{name}' has the name of a part of the ids.\nRename it.")
    return ids


def _memory_of(plan: Plan, problem: int, part: Part) -> Callable[[int], int]:
    """Return the peak of a shard with some number of a problem's rows."""
    problems, past = plan.problems, part.residuals
    rows = problems.rows[problem]
    series = plan.locations.series[problems.of_located == problem].max()

    def need(count: int) -> int:
        share = count / rows
        own = int(share * series)
        history = _PER_PAST_VALUE * own * past.periods * len(plan.options.value)
        return history * bool(plan.options.period) + predict_memory(
            plan.options,
            rows=count,
            row_bytes=plan.locations.dataset.row_bytes,
            series=own,
            values=int(share * problems.values[problem]),
            grid=int(share * problems.grid[problem]),
            periods=past.periods,
            past_series=own,
            draws=0,
        )

    return need


@dataclass(frozen=True)
class _Chooser:
    counts: KeyCounts
    need: Callable[[int], int]
    rows: int  # of the largest problem
    all_rows: int  # of the group
    limit: int  # of a worker

    def choose(self, coupling: dict[str, int], group: str) -> tuple[Cuts, int, pa.Array]:
        """Choose the key that couples least and fits: its cuts, a shard's memory, and its values.

        A key that fits only a worker whose kernels are compiled is the last resort.
        """
        reasons, fallback = [], None
        for key in sorted(coupling, key=coupling.__getitem__):
            if coupling[key] > MAX_COUPLING_ROWS:
                reason = (
                    f"{coupling[key]:,} rows sum over it, and the limit is {MAX_COUPLING_ROWS:,}"
                )
                reasons.append(f"- {key}: {reason}.")
                continue
            try:
                labels, counts = self.counts.values(key)
            except TooManyValues:
                reasons.append(
                    f"- {key}: it has over {MAX_KEY_VALUES:,} values, which is the limit."
                )
                continue
            cuts, memory, heaviest = self._cut(key, labels, counts)
            if memory <= task_allowance(self.limit):
                return cuts, memory, labels
            if memory <= largest_task(self.limit):
                fallback = fallback or (cuts, memory, labels)
            reasons.append(f"- {key}: '{heaviest}' alone needs {format_bytes(limit_for(memory))}.")
        if fallback:
            return fallback
        raise NnmintError(
            f"A problem of {self.rows:,} rows{f' in {group}' * bool(group)} cannot be sharded for "
            f"workers of {format_bytes(self.limit)}.\n"
            + "\n".join(reasons)
            + "\nGive workers more "
            f"memory, name another key as {spell('shard_by')}, or split the hierarchy with "
            f"{spell('group')}."
        )

    def _cut(self, key: str, labels: pa.Array, counts: Integers) -> tuple[Cuts, int, str]:
        """Also return the value with the most rows."""
        by_length = self.counts.is_whole_number(key)
        if not len(labels):
            return Cuts(key, ("",), by_length), self.need(self.rows), ""
        sizes = np.ceil(counts * (self.rows / self.all_rows)).astype(np.int64)
        room = task_allowance(self.limit) or largest_task(self.limit)
        most = min(SHARD_ROWS, -(-int(sizes.sum()) // _LEAST_SHARDS))
        most = max(bisect_right(range(1, most + 1), room, key=self.need), min(most, _FEWEST_ROWS))
        runs = [
            (run[0], sizes[run].sum()) for run in batched(range(len(sizes)), sizes.tolist(), most)
        ]
        firsts = tuple(labels.take([first for first, _ in runs]).to_pylist())
        largest = int(max(size for _, size in runs))
        memory = self.need(largest) if largest <= MAX_SERIES else self.need(self.rows) + self.limit
        return Cuts(key, firsts, by_length), memory, labels[int(sizes.argmax())].as_py()
