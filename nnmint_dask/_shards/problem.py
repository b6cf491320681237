"""Takes one problem through its stages: prepare the shards, weigh, solve in rounds, and write."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nnmint_dask._errors import ConvergenceError, InputError
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._publish.staging import Folders, PartMetadata, StagedFile, Writer
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._shards.coupling_rows import ClassRegister, CouplingRows
from nnmint_dask._shards.finish import Target, Written, write_coupling_rows, write_shard
from nnmint_dask._shards.passes import Passes
from nnmint_dask._shards.plan import ShardedGroup, WholeProblem
from nnmint_dask._shards.prepare import Prepared, Setting, prepare_shard
from nnmint_dask._shards.residuals import (
    ResidualNotes,
    SomeSeries,
    check_residuals,
    read_residuals,
    stored_residuals,
)
from nnmint_dask._shards.rounds import Rounds
from nnmint_dask._shards.scaling import Extremes, Given, Scaling, couple, extremes_of, scaling_for
from nnmint_dask._shards.stored import COUPLING, Shard, save
from nnmint_dask._shards.weighing import Weighing, Weights
from nnmint_dask._solvers.coupled.search import Search
from nnmint_dask._solvers.coupled.shard import BOTTOM_SUMS, add_bottom_sums
from nnmint_dask._tables.axes import describe_column
from nnmint_dask._tables.checks import warn_of_no_bottom
from nnmint_dask._tables.layouts.series_index import Outline
from nnmint_dask._tables.results import Statistics
from nnmint_dask._warnings import RunWarning, collecting, merged, pass_on


@dataclass(frozen=True)
class Shared:
    """What the problems of a group share."""

    group: ShardedGroup
    options: TableOptions
    writer: Writer
    runner: Runner
    folder: str
    past: list[RoutedRows] | None  # the residuals of each shard, and then of the coupling rows
    notes: dict[int, ResidualNotes] = field(default_factory=dict)  # on those that were read last


class ProblemRun:
    """`label` starts the names of its stages. `rows` are each shard's, then the coupling rows."""

    def __init__(
        self, shared: Shared, problem: WholeProblem, rows: list[RoutedRows], label: str, folder: str
    ) -> None:
        self._shared, self._problem, self._options = shared, problem, shared.options
        self.statistics, ids = Statistics(), shared.group.ids
        self._own = Shard(COUPLING, folder, shared.options, ids, shared.group.memory)
        shards = [replace(self._own, number=k) for k, own in enumerate(rows[:-1]) if own.places]
        self._passes = Passes(label, shards, rows, shared.runner, self.statistics)
        self._table = rows[COUPLING].read()
        named = problem.name, problem.calendar
        self._coupling = CouplingRows(ids.added(self._table), *named, shared.options)
        self.signatures = [""] * (len(rows) - 1) + [self._coupling.signature]
        self._extremes = [Extremes()] * len(shared.options.value)
        self._warnings: list[RunWarning] = []  # whose counts add up over the shards
        self._answers: list[dict[int, str | None]] = []  # by value column and shard

    def prepare(self) -> None:
        """Check the rows, and find the `signatures`."""
        shared, problem, passes = self._shared, self._problem, self._passes
        coupled = shared.group.cuts.key, self._coupling.keys, problem.calendar
        setting = Setting(*coupled, shared.writer.lease, shared.folder)
        register, shards = ClassRegister(self._coupling), []

        def arguments(shard: Shard) -> tuple[Any, ...]:
            k = shard.number
            return setting, passes.rows[k], shared.past and shared.past[k], shared.notes.get(k)

        def record(shard: Shard, prepared: Prepared) -> None:
            save(shard.path("numbers"), {"numbers": register.add(prepared.classes)})
            shards.append(replace(shard, n_values=prepared.n_values))
            self._extremes = list(map(Extremes.joined, self._extremes, prepared.extremes))
            self.signatures[shard.number] = prepared.signature
            self._warnings += prepared.warnings
            if prepared.residuals:
                shared.notes[shard.number] = prepared.residuals

        passes.map("preparing shards", prepare_shard, arguments, record)
        passes.shards = [replace(shard, n_classes=len(register)) for shard in shards]
        self.statistics.outline.add(self._coupling.outline)
        self._register = register

    def solve(self) -> None:
        values, group, self._coarse = (
            self._options.value,
            self._shared.group,
            self._register.coarse(),
        )
        del self._register
        self.statistics.outline.add(Outline(warnings=self._coarse.warnings + group.warnings))
        if not self.statistics.outline.has_bottom:
            warn_of_no_bottom(group.name)
            return
        notes = self._checked_residuals(self._shared.past[COUPLING]) if self._shared.past else {}
        for model, value in enumerate(values):
            self._solve_column(model, notes, describe_column(self._problem.name, value, values))
        pass_on(merged(self._warnings))

    def write(self, fingerprints: list[str], folders: Folders) -> list[PartMetadata]:
        """Stage the files, and return the metadata of each shard and of the coupling rows."""
        writer, coarse, passes = self._shared.writer, self._coarse.of_rows, self._passes
        targets = [Target(writer, folders, fingerprint) for fingerprint in fingerprints]
        sums = [np.zeros((coarse.n_bottom_classes, len(BOTTOM_SUMS))) for _ in self._options.value]
        files: list[list[StagedFile]] = [[] for _ in targets]

        def arguments(shard: Shard) -> tuple[Any, ...]:
            k = shard.number
            return passes.rows[k], [own[k] for own in self._answers], targets[k]

        def record(shard: Shard, written: Written) -> None:
            files[shard.number] = written.files
            for total, own in zip(sums, written.sums, strict=True):
                add_bottom_sums(total, written.places, own)

        with passes.wording(self._problem.name):
            passes.map("writing shards", write_shard, arguments, record)
            files[COUPLING] = write_coupling_rows(
                self._table, self._coupling, coarse, sums, targets[COUPLING], self.statistics
            )
        statistics = [*(Statistics() for _ in targets[1:]), self.statistics]
        return list(map(PartMetadata, fingerprints, files, self.signatures, statistics))

    def _checked_residuals(self, past: RoutedRows) -> dict[int, ResidualNotes]:
        """Read those of the coupling rows, and return the notes on all of this problem's."""
        rows, shared = self._coupling, self._shared
        own, key = rows.series_rows, shared.group.cuts.key
        patterns, level = np.unique(rows.patterns[own], return_inverse=True)
        series = SomeSeries(rows.hashes[own], patterns.tolist(), level, len(own), rows.table, own)
        notes = {shard.number: shared.notes[shard.number] for shard in self._passes.shards}
        notes[COUPLING] = read_residuals(past, series, key, self._own, self._own.path("residuals"))
        with self._passes.wording(shared.group.name):
            check_residuals(notes.values(), key, shared.group.name, self._options)
        return notes

    def _solve_column(self, model: int, notes: dict[int, ResidualNotes], where: str) -> None:
        options, passes, rows = self._options, self._passes, self._coupling
        with passes.wording(where, rows.describe):
            given = rows.given(model)
            extremes = self._extremes[model].joined(extremes_of(None, *given))
            with collecting() as warnings:
                intervals = (
                    rows.intervals(model, given[0]) if options.weighting.of_intervals else None
                )
            self._warnings += warnings
        if options.chosen_method.keeps_bottom:
            return
        weighing, past = Weighing(passes, rows, self._coarse, model, given[0]), self._shared.past
        with passes.wording(where, rows.describe_series, by_series=True):
            if options.weighting.of_forecasts:
                weights = weighing.by_forecasts(extremes.forecast or 1.0)
            elif intervals is not None:
                weights = weighing.by_intervals(intervals)
            elif past and options.needs_residuals:
                weights = weighing.by_residuals(stored_residuals(notes, model, rows, past[0].axes))
            else:
                weights = weighing.by_structure()
        self.statistics.floored += weights.floored
        self.statistics.imputed += weights.imputed
        if options.weighting.of_forecasts:  # zeros stay 0, unless some must move
            with suppress(InputError, ConvergenceError):
                self._search(scaling_for(model, weights, True, extremes), given, weights, where)
        if len(self._answers) == model:
            self._search(scaling_for(model, weights, False, extremes), given, weights, where)

    def _search(self, scaling: Scaling, given: Given, weights: Weights, where: str) -> None:
        passes, statistics = self._passes, self.statistics
        with passes.wording(where, self._coarse.describe):
            coupling = couple(passes, self._coarse.of_rows, scaling, given, weights.variance)
            rounds = Rounds(passes, scaling, coupling)
            search = Search(coupling, rounds.run, self._problem.rows, self._options)
            statistics.optimality = max(statistics.optimality, search.run())
        statistics.iterations = max(statistics.iterations, search.rounds)
        self._answers.append(rounds.answers)
