"""Splits a group's rows among its shards, and reconciles its problems one after another."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._errors import NnmintError, SeriesFault, counted
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.plan import Plan
from nnmint_dask._plan.regroup import RoutedRows, Routes, split_dataset
from nnmint_dask._publish.manifest import ShardedProblem
from nnmint_dask._publish.staging import PartMetadata, Writer, write_part_metadata
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._runtime.worker import serial_blas
from nnmint_dask._shards.key_values import Cuts, fragments_of
from nnmint_dask._shards.match import IdParts, key_patterns
from nnmint_dask._shards.plan import ShardedGroup
from nnmint_dask._shards.problem import ProblemRun, Shared
from nnmint_dask._storage import storage
from nnmint_dask._tables.axes import describe_series, series_identities, split_problems
from nnmint_dask._tables.checks import varying_remedy
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.layouts.misspelling import respelling
from nnmint_dask._tables.results import Statistics
from nnmint_dask._warnings import collecting, widest


@dataclass
class Outcome:
    metadata: list[PartMetadata] = field(default_factory=list)
    problems: list[ShardedProblem] = field(default_factory=list)
    statistics: Statistics = field(default_factory=Statistics)
    reused_rows: int = 0
    tasks: int = 0  # the shards that were solved


class GroupRun:
    def __init__(
        self, group: ShardedGroup, plan: Plan, writer: Writer, runner: Runner, scratch: str
    ) -> None:
        self.group, self._plan, self._writer, self._runner = group, plan, writer, runner
        self._folder = f"{scratch}/shards-{uuid.uuid4().hex[:12]}"

    def reconcile(self, finished: Mapping[str, PartMetadata]) -> Outcome:
        """Solve the problems that are not `finished` in every shard."""
        group, outcome, first = self.group, Outcome(), None
        for number, problem in enumerate(group.problems):
            fingerprints = group.fingerprints(problem)
            if all(fingerprint in finished for fingerprint in fingerprints):
                metadata = [finished[fingerprint] for fingerprint in fingerprints]
                self._require_same_series(first, number, [own.signature for own in metadata])
                outcome.reused_rows += problem.rows
            else:
                metadata = self._solve(number, first)
                outcome.tasks += group.cuts.count
            first, statistics = (
                first or [own.signature for own in metadata],
                metadata[-1].tally,
            )
            outcome.metadata += metadata
            outcome.problems.append(
                replace(group.as_planned(problem), rounds=statistics.iterations)
            )
            outcome.statistics.add(statistics, new_groups=False)
        storage.remove_tree(self._folder)
        return outcome

    @cached_property
    def _rows(self) -> list[list[RoutedRows]]:
        """For each problem, the rows of every shard and then the coupling rows."""
        identities = [problem.identities for problem in self.group.problems]
        return self._route(self._plan.routes, self.group.number, identities)

    @cached_property
    def _shared(self) -> Shared:
        plan, group, past = self._plan, self.group, None
        if routes := plan.residual_routes:
            own, number = routes.locations, int(routes.table.same_groups[group.number])
            (past,) = self._route(routes, number, [own.problems.keys[own.group_of == number]])
        options = group.ids.keyed(plan.options)
        return Shared(group, options, self._writer, self._runner, self._folder, past)

    def _route(self, routes: Routes, group: int, readers: list[Hashes]) -> list[list[RoutedRows]]:
        """Split a group's rows by shard, for each of the `readers`, which lists its problems."""
        locations, cuts = routes.locations, self.group.cuts
        reader_of = np.repeat(np.arange(len(readers)), list(map(len, readers)))
        router = _ShardRouter(
            locations.axes, self.group.ids, cuts, np.concatenate(readers), reader_of
        )
        rows = [RoutedRows(routes.scanner, locations.axes) for _ in range(router.count)]
        source = locations.dataset, fragments_of(group, locations), routes.scanner
        for destination, _, place in split_dataset(*source, router, self._runner, self._folder):
            rows[destination].places.append(place)
        return [rows[k : k + cuts.count + 1] for k in range(0, len(rows), cuts.count + 1)]

    def _solve(self, number: int, first: list[str] | None) -> list[PartMetadata]:
        group, problem, folder = self.group, self.group.problems[number], f"{self._folder}/{number}"
        label = f"problem {number + 1:,} of {len(group.problems):,}, " * (len(group.problems) > 1)
        label = f"group {group.number + 1:,}, " * (len(self._plan.locations.groups) > 1) + label
        run = ProblemRun(self._shared, problem, self._rows[number], label, folder)
        with collecting() as warnings, serial_blas():
            run.prepare()
            self._require_same_series(first, number, run.signatures)
            run.solve()
        run.statistics.warnings = widest(warnings)
        folders = self._writer.folders_of(self._plan.routes.files_of(problem.part.number))
        metadata = run.write(group.fingerprints(problem), folders)
        write_part_metadata(self._writer.staging, metadata)
        storage.remove_tree(folder)
        return metadata

    def _require_same_series(self, first: list[str] | None, number: int, own: list[str]) -> None:
        if first is None or first == own or self._plan.options.allow_varying:
            return
        shard = next(k for k, signature in enumerate(own) if signature != first[k])
        pair = [(self.group.problems[k].name, self._rows[k][shard]) for k in (0, number)]
        task = Task(
            _name_varying_series, (self._plan.options, self.group.ids, *pair), self.group.memory
        )
        raise self._runner.gather("comparing horizons", [task])[0]


@dataclass(frozen=True)
class _ShardRouter:
    """Each reader has a destination for every shard, and then one for the coupling rows."""

    axes: Axes
    ids: IdParts
    cuts: Cuts
    problems: Hashes
    reader_of: Integers  # by problem

    @property
    def count(self) -> int:
        return (int(self.reader_of.max(initial=0)) + 1) * (self.cuts.count + 1)

    @property
    def nbytes(self) -> int:
        return 8 * self.count

    def destinations(self, batch: pa.Table) -> Integers:
        sets = split_problems(batch, self.axes)
        found = self.cuts.shards_of(self.ids.added(batch), self.axes)
        first = np.append(self.reader_of * (self.cuts.count + 1), self.count).astype(np.uint32)
        first = first[Index.of(np.array(self.problems)).find(sets.hashes)]
        found[sets.rows if len(sets) > 1 else slice(None)] += np.repeat(first, sets.sizes)
        return np.minimum(found, self.count, out=found)


def _name_varying_series(
    options: TableOptions, ids: IdParts, *problems: tuple[str, RoutedRows]
) -> NnmintError:
    """Say how one shard differs between two problems, which have these names."""
    axes = ids.keyed(options).axes

    def series_of(rows: RoutedRows) -> pa.Table:
        table = ids.added(rows.read()).select(axes.series)
        if options.period:  # only the bottom series must agree
            table = table.filter(key_patterns(table, axes) == (1 << len(axes.series)) - 1)
        return table

    pair = [(name, series_of(rows)) for name, rows in problems]
    for (having, one), (lacking, other) in (pair, pair[::-1]):
        hashes = series_identities(one, axes)
        lost = np.flatnonzero(Index.of(series_identities(other, axes)).find(hashes) < 0)
        if len(lost := lost[np.unique(Index().add(hashes[lost]), return_index=True)[1]]):
            what = f"of {having} {'has' if len(lost) == 1 else 'have'} no row"
            what = f"{counted(len(lost), 'series', 'series')}, or more, {what}"
            both, others = pa.concat_tables([one, other]), len(one) + np.arange(len(other))
            remedy = respelling(both, axes.series, lost, others) or varying_remedy()
            fault = SeriesFault(what, remedy, lost)
            return fault.worded(lacking, lambda row: describe_series(one, row, axes))  # noqa: B023
    raise AssertionError("The shard's signatures differ, but its series do not.")
