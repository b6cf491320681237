"""Reconciles every problem of an Arrow table."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import TypeVar

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._errors import NnmintError, SeriesFault
from nnmint_dask._options import TableOptions
from nnmint_dask._solvers.methods import reconcile_horizons
from nnmint_dask._solvers.system import System
from nnmint_dask._solvers.top_down import SplitSystem, fill_unused
from nnmint_dask._tables.added import AddedColumns
from nnmint_dask._tables.axes import describe_column, describe_series, split_groups
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.checks import warn_of_no_bottom
from nnmint_dask._tables.columns import bounds_of, numbers_of
from nnmint_dask._tables.distributions import TableDrawer
from nnmint_dask._tables.history import HistoryStore
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.levels import split_of
from nnmint_dask._tables.match import Horizons, ProblemTable
from nnmint_dask._tables.match_stretches import Stretches, split_table
from nnmint_dask._tables.residuals import ResidualStore
from nnmint_dask._tables.systems import (
    Systems,
    estimated_systems,
    structural_systems,
    systems_over_time,
    weighed_kinds,
)
from nnmint_dask._tables.tally import Tally
from nnmint_dask._tables.whole_units import put_whole_units
from nnmint_dask._warnings import RunWarning, collecting, merged

Store = TypeVar("Store")


@dataclass(frozen=True)
class Caches:
    """The work that horizons share, kept by a worker from one task to the next."""

    hierarchies: Cache = field(default_factory=Cache)
    catalogs: Cache = field(default_factory=Cache)
    residuals: Cache = field(default_factory=Cache)
    systems: Cache = field(default_factory=Cache)

    def clear(self) -> None:
        for kept in vars(self).values():
            kept.clear()


@dataclass(frozen=True)
class Companions:
    """The tables that go with the forecasts, read only if needed. Tokens name their content."""

    hierarchy: Callable[[], IdHierarchy] | None = None
    hierarchy_token: str = ""
    residuals: Callable[[], ResidualStore] | None = None
    residuals_token: str = ""
    history: Callable[[], HistoryStore] | None = None
    history_token: str = ""

    def ids(self, options: TableOptions, caches: Caches) -> IdHierarchy | None:
        key = self.hierarchy_token, options.id
        return caches.hierarchies.get(key, self.hierarchy) if self.hierarchy else None

    def problem_table(self, table: pa.Table, options: TableOptions, caches: Caches) -> ProblemTable:
        hierarchy = self.ids(options, caches)
        return split_table(table, options, caches.catalogs, hierarchy, self.hierarchy_token)


@dataclass(frozen=True)
class Failure:
    """Why a group was not reconciled."""

    group: str
    error: NnmintError


@dataclass
class ReconciledTable:
    added: AddedColumns
    tally: Tally
    failures: list[Failure] = field(default_factory=list)
    signature: str = ""  # of the last problem's series
    # The warnings of the tally and its outline by group, with the identities of its problems.
    warned: list[tuple[Hashes, list[RunWarning]]] = field(default_factory=list)
    draw_warnings: list[RunWarning] = field(default_factory=list)  # which differ by horizon


def reconcile_table(
    table: pa.Table,
    options: TableOptions,
    companions: Companions,
    caches: Caches,
    keep_going: bool = False,
    threads: int = 1,
    is_whole: bool = False,
) -> ReconciledTable:
    """Reconcile a table of whole problems. With `keep_going`, bad groups are listed, not raised.

    The options are `resolved`, and `threads` may share a problem's draws. The caller passes on the
    tally's warnings, and checks its outline once that is whole. Unless the table `is_whole`, the
    caller has checked the calendars too.
    """
    result = ReconciledTable(AddedColumns(options, table.num_rows), Tally())
    with result.tally.timing("prepare"):
        split = companions.problem_table(table, options, caches)
        solver = _GroupSolver(split, companions, caches, result, threads)
    for group, problems in split.groups():
        try:
            if is_whole:
                split.check_calendars(problems)
            solver.solve(group, problems)
        except NnmintError as error:
            if not keep_going:
                raise
            result.failures.append(Failure(split.describe_group(problems), error))
    columns = (result.added.numbers[name] for name in options.reconciled_columns)
    result.tally.zeros = sum(len(c) - int(np.count_nonzero(c)) for c in columns)
    return result


class _GroupSolver:
    """Solves a table one group at a time, and writes into `result`."""

    def __init__(
        self,
        split: ProblemTable,
        companions: Companions,
        caches: Caches,
        result: ReconciledTable,
        threads: int,
    ) -> None:
        self.split, self.options, self.companions = split, split.options, companions
        self.caches, self.result = caches, result
        self.bases = [numbers_of(split.table[value]) for value in self.options.value]
        self.bounds = bounds_of(split.table, self.options)
        self.drawers = [
            TableDrawer(split, model, base, self.bounds, result.added, threads)
            for model, base in enumerate(self.bases if self.options.recipes else ())
        ]
        self.store = self._kept(companions.residuals, companions.residuals_token)
        self.history = self._kept(companions.history, companions.history_token)

    def _kept(self, read: Callable[[], Store] | None, token: str) -> Callable[[], Store] | None:
        """A store is as large as the weights. It is kept only where other horizons need it."""
        split, caches = self.split, self.caches
        if read is None:
            return None
        if self.options.allow_varying:
            return lambda: caches.residuals.get(token, read)
        sharing = split.problems
        if not split.axes.period:
            sharing = split_groups(split.problems.examples, split.axes)
        return cache(read) if len(sharing) > 1 else read

    def solve(self, group: Hashes, problems: Integers) -> None:
        total, remaining, of_group = self.result.tally, self.split.horizons(problems), Tally()
        while True:
            with total.timing("prepare"):
                if (horizons := next(remaining, None)) is None:
                    break
                systems = self._systems(group, horizons)
            with total.timing("solve"), collecting() as warnings:
                for model, system in enumerate(() if self.options.sample else systems.by_value):
                    self._solve(system, horizons, model)
                if horizons.structure.n_bottom == 0:
                    warn_of_no_bottom(self.split.describe_group(problems))
            covariances = [system.covariance for system in systems.by_value]
            counts = Tally(
                outline=horizons.outline,
                floored=sum(c.floored for c in covariances),
                imputed=systems.imputed,
                shrinkages=[c.shrinkage for c in covariances if c.shrinkage is not None],
                warnings=merged(systems.warnings + warnings),
            )
            of_group.add(counts, new_groups=False)
            for model, drawer in enumerate(self.drawers):
                with total.timing("draw"):
                    drawn = drawer.draw(systems.by_value[model], systems.pasts.get(model), horizons)
                of_group.add(drawn, new_groups=False)
                self.result.draw_warnings += drawn.warnings
            self.result.signature = self.split.series_signature(horizons).hex()
        total.add(of_group)
        if warnings := of_group.warnings + of_group.outline.warnings:
            self.result.warned.append((self.split.identities(problems), warnings))

    def _systems(self, group: Hashes, horizons: Horizons) -> Systems:
        """Groups with the same series share them, unless they use residuals or history."""
        options, companions, table = self.options, self.companions, self.split.table
        key = (horizons.signature, options.childless, companions.hierarchy_token, options.axes)
        weighing = (options.weighting, options.value)
        if options.chosen_method.keeps_level:
            past = (companions.history_token, group.tobytes()) if options.needs_history else None
            splitting = (options.level, options.proportions, len(options.value), past)
            return self._built((key, splitting), partial(self._split_systems, horizons), horizons)
        if not options.uses_residuals:
            return self.caches.systems.get(
                (key, weighing), lambda: structural_systems(horizons, options)
            )
        kinds = weighed_kinds(horizons, self.bases) if isinstance(horizons, Stretches) else ()

        def estimated() -> Systems:
            assert self.store is not None
            if isinstance(horizons, Stretches):
                return systems_over_time(self.store(), table, horizons, kinds, group, options)
            return estimated_systems(self.store(), table, horizons, group, options)

        residuals = (companions.residuals_token, group.tobytes(), tuple(options.recipes), kinds)
        return self._built((key, weighing, residuals), estimated, horizons)

    def _split_systems(self, horizons: Horizons) -> Systems:
        options, series = self.options, (horizons.catalog, self.split.table, horizons.series_rows)
        split = split_of(*series, options, self.companions.ids(options, self.caches))
        with collecting() as warnings:
            if options.needs_history:
                assert self.history is not None
                split = self.history().shared_out(split, *series)
        return Systems([SplitSystem(horizons.structure, split)] * len(options.value), warnings)

    def _built(self, key: Hashable, build: Callable[[], Systems], horizons: Horizons) -> Systems:
        table, options = self.split.table, self.options
        try:
            return self.caches.systems.get(key, build)
        except SeriesFault as fault:
            where, rows = self.split.describe_group(horizons.problems), horizons.series_rows
            raise fault.worded(
                where, lambda i: describe_series(table, rows[i], options.axes)
            ) from None

    def _solve(self, system: System, horizons: Horizons, model: int) -> None:
        rows, options, tally = horizons.rows, self.options, self.result.tally
        bounds = horizons.take_bounds(self.bounds, rows)
        try:
            bases = horizons.take(self.bases[model], rows)
            fill_unused(system, bases)
            solved = reconcile_horizons(system, bases, options, bounds)
        except SeriesFault as fault:
            where = self.split.describe_problem(int(horizons.problems[fault.horizon]))
            where = describe_column(where, options.value[model], options.value)
            raise self.split.worded(fault, where, rows[fault.horizon]) from None
        name = options.reconciled_columns[model]
        self.result.added.put(name, rows, solved.forecasts, horizons.is_shown)
        tally.optimality = max(tally.optimality, float(solved.optimality.max()))
        tally.iterations = max(tally.iterations, int(solved.iterations.max()))
        if options.whole_units:
            given = bounds, solved.forecasts
            put_whole_units(self.split, horizons, model, *given, self.result.added, tally)
