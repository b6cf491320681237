"""Takes one problem through its stages: prepare the shards, weigh, solve in rounds, and write."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._axes import Axes
from nnmint_dask._errors import ConvergenceError, InputError, NnmintError, SeriesFault
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._publish.staging import Receipt, StagedFile
from nnmint_dask._publish.writer import Folders, Writer
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._shards.coupling_rows import ClassRegister, CouplingRows, describe_in_problem
from nnmint_dask._shards.finish import Target, Written, write_coupling_rows, write_shard
from nnmint_dask._shards.passes import Passes
from nnmint_dask._shards.planning.plan import ShardedGroup, WholeProblem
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
from nnmint_dask._shards.stored import Shard, ShardFault, StoredShard, save
from nnmint_dask._shards.weighing import Weighing, Weights
from nnmint_dask._solvers.coupled.search import Search
from nnmint_dask._solvers.coupled.shard import BOTTOM_SUMS, add_bottom_sums
from nnmint_dask._tables.axes import describe_column, describe_series
from nnmint_dask._tables.checks import warn_of_no_bottom
from nnmint_dask._tables.layouts.catalog import Outline
from nnmint_dask._tables.tally import Tally


@dataclass(frozen=True)
class Shared:
    """What the problems of a group share. Lists have the shards, and then the coupling rows."""

    group: ShardedGroup
    options: TableOptions
    writer: Writer
    runner: Runner
    folder: str
    past: list[RoutedRows] | None
    past_axes: Axes | None
    notes: list[ResidualNotes | None]  # on the residuals that were read last


class ProblemRun:
    """`label` starts the names of its stages. `rows` are each shard's, then the coupling rows."""

    def __init__(
        self, shared: Shared, problem: WholeProblem, rows: list[RoutedRows], label: str, folder: str
    ) -> None:
        self._shared, self._problem, self._rows, self._label = shared, problem, rows, label
        self._options, self._runner, group = shared.options, shared.runner, shared.group
        common = folder, self._options, group.ids, group.memory
        *shards, self._own = (Shard(k, *common) for k in range(len(rows)))
        self._shards = [shard for shard in shards if rows[shard.number].places]
        self._table = rows[-1].read()
        self._coupling = CouplingRows(
            group.ids.added(self._table), problem.name, problem.calendar, self._options
        )
        self.tally, self.signatures = Tally(), [""] * len(shards) + [self._coupling.signature]
        self._answers: list[list[str | None]] = []  # by value column and shard
        self._extremes = [Extremes()] * len(self._options.value)

    def prepare(self) -> None:
        """Check the rows, and find the `signatures`."""
        shared, problem, register = self._shared, self._problem, ClassRegister(self._coupling)
        coupled = shared.group.cuts.key, self._coupling.keys, problem.calendar
        setting = Setting(problem.name, *coupled, shared.writer.lease, shared.folder)

        def task(shard: Shard) -> Task:
            k = shard.number
            past = shared.past[k] if shared.past else None
            arguments = shard, setting, self._rows[k], past, shared.notes[k]
            return Task(prepare_shard, arguments, shard.memory)

        def record(place: int, prepared: Prepared) -> None:
            shard, notes = self._shards[place], prepared.residuals
            self._extremes = list(map(Extremes.joined, self._extremes, prepared.extremes))
            save(shard.path("numbers"), {"numbers": register.add(prepared.classes)})
            self.signatures[shard.number], shared.notes[shard.number] = prepared.signature, notes
            self._shards[place] = replace(shard, n_values=prepared.n_values)
            self.tally.add(prepared.tally, new_groups=False)

        tasks = list(map(task, self._shards))
        self._runner.run_in_order(f"{self._label}preparing shards", tasks, record)
        self._shards = [replace(shard, n_classes=len(register)) for shard in self._shards]
        self.tally.outline.add(self._coupling.outline)
        self._register = register

    def solve(self) -> None:
        options, self._coarse = self._options, self._register.coarse()
        self._passes = Passes(self._label, self._shards, self._runner, self.tally)
        del self._register
        self.tally.outline.add(
            Outline(warnings=self._coarse.warnings + self._shared.group.warnings)
        )
        if not self.tally.outline.has_bottom:
            warn_of_no_bottom(self._shared.group.name)
            return
        if self._shared.past:
            self._read_own_residuals(self._shared.past[-1])
        for model, value in enumerate(options.value):
            self._solve_column(model, describe_column(self._problem.name, value, options.value))

    def write(self, fingerprints: list[str], folders: Folders) -> list[Receipt]:
        """Stage the files, and return a receipt for each shard and for the coupling rows."""
        writer, coarse, models = self._shared.writer, self._coarse.of_rows, self._options.value
        targets = [Target(writer, folders, fingerprint) for fingerprint in fingerprints]
        sums = [np.zeros((coarse.n_bottom_classes, len(BOTTOM_SUMS))) for _ in models]
        files: list[list[StagedFile]] = [[] for _ in targets]

        def record(place: int, written: Written) -> None:
            files[self._shards[place].number] = written.files
            for total, own in zip(sums, written.sums, strict=True):
                add_bottom_sums(total, written.places, own)
            self.tally.add(written.tally, new_groups=False)

        def task(place: int, shard: Shard) -> Task:
            answers = [own[place] for own in self._answers]
            arguments = shard, self._rows[shard.number], answers, targets[shard.number]
            return Task(write_shard, arguments, shard.memory)

        tasks = [task(place, shard) for place, shard in enumerate(self._shards)]
        with self._wording(self._problem.name):
            self._runner.run_in_order(f"{self._label}writing shards", tasks, record)
            files[-1] = write_coupling_rows(
                self._table, self._coupling, coarse, sums, targets[-1], self.tally
            )
        tallies = [*(Tally() for _ in self._rows[1:]), self.tally]
        return list(map(Receipt, fingerprints, files, self.signatures, tallies))

    @property
    def _notes(self) -> list[ResidualNotes]:
        numbers = [shard.number for shard in (*self._shards, self._own)]
        return [notes for k in numbers if (notes := self._shared.notes[k])]

    def _read_own_residuals(self, past: RoutedRows) -> None:
        rows, shared, path = self._coupling, self._shared, self._own.path("residuals")
        own, key = rows.series_rows, shared.group.cuts.key
        series = SomeSeries(rows.hashes[own], rows.patterns[own], len(own), rows.table, own)
        shared.notes[-1] = read_residuals(past, series, key, self._own, path)
        with self._wording(shared.group.name):
            check_residuals(self._notes, key, shared.group.name, self._options)

    def _solve_column(self, model: int, where: str) -> None:
        with self._wording(where, self._coupling.describe):
            given = self._coupling.given(model)
            extremes = self._extremes[model].joined(extremes_of(None, *given))
        if self._options.chosen_method.keeps_bottom:
            return
        with self._wording(where, self._describe_series, by_series=True):
            weights = self._weigh(model, given[0], extremes)
        self.tally.floored += weights.floored
        self.tally.imputed += weights.imputed
        if self._options.weighting.of_forecasts:  # zeros stay 0, unless some must move
            with suppress(InputError, ConvergenceError):
                self._search(scaling_for(model, weights, True, extremes), given, weights, where)
        if len(self._answers) == model:
            self._search(scaling_for(model, weights, False, extremes), given, weights, where)

    def _weigh(self, model: int, base: Floats, extremes: Extremes) -> Weights:
        weighing = Weighing(self._passes, self._coupling, self._coarse, model, base)
        if self._options.weighting.of_forecasts:
            return weighing.by_forecasts(extremes.forecast or 1.0)
        if not self._options.needs_residuals:
            return weighing.by_structure()
        assert self._shared.past_axes
        residuals = stored_residuals(self._notes, model, self._coupling, self._shared.past_axes)
        return weighing.by_residuals(residuals)

    def _search(self, scaling: Scaling, given: Given, weights: Weights, where: str) -> None:
        passes, tally = self._passes, self.tally
        with self._wording(where, self._coarse.describe):
            coupling = couple(passes, self._coarse.of_rows, scaling, given, weights.variance)
            rounds = Rounds(passes, scaling, coupling)
            search = Search(coupling, rounds.run, self._problem.rows, self._options)
            tally.optimality = max(tally.optimality, search.run())
        tally.iterations = max(tally.iterations, search.rounds)
        self._answers.append(rounds.answers)

    def _describe_series(self, series: int) -> str:
        rows = self._coupling
        return describe_series(rows.table, rows.series_rows[series], self._options.axes)

    @contextmanager
    def _wording(
        self, where: str, describe: Callable[[int], str] = str, by_series: bool = False
    ) -> Iterator[None]:
        """Word the client's faults with `describe`, and have a task word those of a shard."""
        try:
            yield
        except SeriesFault as fault:
            raise fault.worded(where, describe) from None
        except ShardFault as passed:
            shard = next(shard for shard in self._shards if shard.number == passed.shard)
            arguments = shard, self._rows[shard.number], passed, where, by_series
            task = Task(_word_fault, arguments, shard.memory)
            raise self._runner.gather("naming series", [task])[0] from None


def _word_fault(
    shard: Shard, rows: RoutedRows, passed: ShardFault, where: str, by_series: bool
) -> NnmintError:
    """With `by_series`, the fault's series have no axis of time."""
    stored, table, options = StoredShard(shard).rows, shard.ids.added(rows.read()), shard.options
    if by_series and options.period:
        own = stored["series_rows"]
        return passed.fault.worded(where, lambda i: describe_series(table, own[i], options.axes))
    own = stored["rows"]
    return passed.fault.worded(where, lambda i: describe_in_problem(table, own[i], options))
