"""Reconciles the problems of a sharded group in turn, each on all the workers."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from nnmint_dask._plan.plan import Plan
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._publish.manifest import ShardedProblem
from nnmint_dask._publish.staging import Receipt, write_receipts
from nnmint_dask._publish.writer import Writer
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._runtime.worker import serial_blas
from nnmint_dask._shards.faults import name_varying_series
from nnmint_dask._shards.planning.plan import ShardedGroup
from nnmint_dask._shards.planning.routing import route_forecasts, route_residuals
from nnmint_dask._shards.problem import ProblemRun, Shared
from nnmint_dask._shards.residuals import ResidualNotes
from nnmint_dask._storage import storage
from nnmint_dask._tables.tally import Tally
from nnmint_dask._warnings import collecting, widest


@dataclass
class Outcome:
    receipts: list[Receipt] = field(default_factory=list)
    problems: list[ShardedProblem] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    reused_rows: int = 0
    tasks: int = 0  # the shards that were solved


class GroupRun:
    def __init__(
        self, group: ShardedGroup, plan: Plan, writer: Writer, runner: Runner, scratch: str
    ) -> None:
        self.group, self._plan, self._writer, self._runner = group, plan, writer, runner
        self._folder = f"{scratch}/shards-{uuid.uuid4().hex[:12]}"

    def reconcile(self, finished: Mapping[str, Receipt]) -> Outcome:
        """Solve the problems that are not `finished` in every shard."""
        group, outcome, first = self.group, Outcome(), None
        for number, problem in enumerate(group.problems):
            fingerprints = group.fingerprints(problem)
            if all(fingerprint in finished for fingerprint in fingerprints):
                receipts = [finished[fingerprint] for fingerprint in fingerprints]
                self._require_same_series(first, number, [own.signature for own in receipts])
                outcome.reused_rows += problem.rows
            else:
                receipts = self._solve(number, first)
                outcome.tasks += group.cuts.count
            first, tally = first or [own.signature for own in receipts], receipts[-1].tally
            outcome.receipts += receipts
            outcome.problems.append(replace(group.as_planned(problem), rounds=tally.iterations))
            outcome.tally.add(tally, new_groups=False)
        storage.remove_tree(self._folder)
        return outcome

    @cached_property
    def _rows(self) -> list[list[RoutedRows]]:
        return route_forecasts(self._plan, self.group, self._runner, self._folder)

    @cached_property
    def _shared(self) -> Shared:
        plan, routes = self._plan, self._plan.residual_routes
        past = route_residuals(plan, self.group, self._runner, self._folder)
        where = self._writer, self._runner, self._folder
        axes = routes.locations.axes if routes else None
        notes: list[ResidualNotes | None] = [None] * (self.group.cuts.count + 1)
        return Shared(self.group, plan.options, *where, past, axes, notes)

    def _solve(self, number: int, first: list[str] | None) -> list[Receipt]:
        group, problem, folder = self.group, self.group.problems[number], f"{self._folder}/{number}"
        label = f"problem {number + 1:,} of {len(group.problems):,}, " * (len(group.problems) > 1)
        label = f"group {group.number + 1:,}, " * (len(self._plan.locations.groups) > 1) + label
        run = ProblemRun(self._shared, problem, self._rows[number], label, folder)
        with collecting() as warnings, serial_blas():
            run.prepare()
            self._require_same_series(first, number, run.signatures)
            run.solve()
        run.tally.warnings = widest(warnings)
        folders = self._writer.folders_of(self._plan.routes.files_of(problem.part.number))
        receipts = run.write(group.fingerprints(problem), folders)
        write_receipts(self._writer.staging, receipts)
        storage.remove_tree(folder)
        return receipts

    def _require_same_series(self, first: list[str] | None, number: int, own: list[str]) -> None:
        if first is None or first == own or self._plan.options.allow_varying:
            return
        shard = next(k for k, signature in enumerate(own) if signature != first[k])
        pair = [(self.group.problems[k].name, self._rows[k][shard]) for k in (0, number)]
        task = Task(name_varying_series, (self._plan.options, *pair), self.group.memory)
        raise self._runner.gather("comparing horizons", [task])[0]
