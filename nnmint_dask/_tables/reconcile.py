"""Reconciles every problem of an Arrow table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Floats, Hashes, Integers
from nnmint_dask._errors import NnmintError, SeriesFault
from nnmint_dask._jit import kernel
from nnmint_dask._options import TableOptions
from nnmint_dask._solvers.methods import reconcile_horizons
from nnmint_dask._solvers.system import System
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.columns import flags_of, numbers_of
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.match import Horizons, ProblemTable
from nnmint_dask._tables.residuals import ResidualStore
from nnmint_dask._tables.tally import Tally
from nnmint_dask._warnings import RunWarning, collecting, merged, warn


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

    def problem_table(self, table: pa.Table, options: TableOptions, caches: Caches) -> ProblemTable:
        token = self.hierarchy_token
        hierarchy = self.hierarchy and caches.hierarchies.get((token, options.id), self.hierarchy)
        return ProblemTable(table, options, caches.catalogs, hierarchy or None, token)


@dataclass(frozen=True)
class Failure:
    """Why a group was not reconciled."""

    group: str
    error: NnmintError


@dataclass
class ReconciledTable:
    columns: list[Floats]  # one per value, in the order of the table's rows
    tally: Tally
    failures: list[Failure] = field(default_factory=list)
    signature: str = ""  # of the last problem's series
    # The tally's warnings by group, each with the identities of the group's problems.
    warned: list[tuple[Hashes, list[RunWarning]]] = field(default_factory=list)


@dataclass(frozen=True)
class _Systems:
    """A structure with its covariance, for each value column."""

    by_value: list[System]
    warnings: list[RunWarning]  # kept, since a cached value is not built again

    @property
    def nbytes(self) -> int:
        return sum(s.covariance.nbytes + s.structure.nbytes for s in set(self.by_value))


def reconcile_table(
    table: pa.Table,
    options: TableOptions,
    companions: Companions,
    caches: Caches,
    keep_going: bool = False,
) -> ReconciledTable:
    """Reconcile a table of whole problems. With `keep_going`, bad groups are listed, not raised.

    The caller passes on the tally's warnings, and checks its outline once that is whole.
    """
    result = ReconciledTable([np.empty(table.num_rows) for _ in options.value], Tally())
    with result.tally.timing("prepare"):
        split = companions.problem_table(table, options, caches)
        solver = _GroupSolver(split, companions, caches, result)
    for group, problems in split.groups():
        try:
            solver.solve(group, problems)
        except NnmintError as error:
            if not keep_going:
                raise
            result.failures.append(Failure(split.describe_group(problems), error))
    result.tally.zeros = sum(len(c) - int(np.count_nonzero(c)) for c in result.columns)
    return result


class _GroupSolver:
    """Solves a table one group at a time, and writes into `result`."""

    def __init__(
        self, split: ProblemTable, companions: Companions, caches: Caches, result: ReconciledTable
    ) -> None:
        self.split, self.options, self.companions = split, split.options, companions
        self.caches, self.result = caches, result
        self.bases = [numbers_of(split.table[value]) for value in self.options.value]
        self.fixed = flags_of(split.table[self.options.fixed]) if self.options.fixed else None
        # The store is as large as the weights. It is kept only where other horizons need it.
        self.store = companions.residuals
        if (read := companions.residuals) and self.options.allow_varying:
            self.store = lambda: caches.residuals.get(companions.residuals_token, read)
        elif read and len(split.problems) > 1:
            self.store = cache(read)

    def solve(self, group: Hashes, problems: Integers) -> None:
        total, remaining, of_group = self.result.tally, self.split.horizons(problems), Tally()
        while True:
            with total.timing("prepare"):
                if (horizons := next(remaining, None)) is None:
                    break
                systems = self._systems(group, horizons)
            with total.timing("solve"), collecting() as warnings:
                for model, system in enumerate(systems.by_value):
                    self._solve(system, horizons, model)
                if horizons.catalog.structure.n_bottom == 0:
                    self._warn_of_no_bottom(problems)
            covariances = [system.covariance for system in systems.by_value]
            counts = Tally(
                outline=horizons.catalog.outline,
                floored=sum(c.floored for c in covariances),
                imputed=sum(c.imputed for c in covariances),
                shrinkages=[c.shrinkage for c in covariances if c.shrinkage is not None],
                warnings=merged(systems.warnings + warnings),
            )
            of_group.add(counts, new_groups=False)
            self.result.signature = horizons.signature.hex()
        total.add(of_group)
        if of_group.warnings:
            self.result.warned.append((self.split.problems.hashes[problems], of_group.warnings))

    def _warn_of_no_bottom(self, problems: Integers) -> None:
        warn(
            "no-bottom-series",
            "A group has times without any bottom series, at which all its forecasts become 0",
            example=self.split.describe_group(problems) or "the input",
            remedy="Check for a lost file. Add the bottom series, or drop those rows.",
        )

    def _systems(self, group: Hashes, horizons: Horizons) -> _Systems:
        """Groups with the same series share them, unless residuals give the weights."""
        options, companions, structure = self.options, self.companions, horizons.catalog.structure

        def structural() -> _Systems:
            system = System(structure, options.weighting.covariance(structure, None))
            return _Systems([system] * len(options.value), [])

        def estimated() -> _Systems:
            assert self.store is not None
            with collecting() as warnings:
                residuals = self.store().matched(
                    horizons.catalog, self.split.table, horizons.rows[0]
                )
                estimates = [options.weighting.covariance(structure, r) for r in residuals]
            return _Systems([System(structure, covariance) for covariance in estimates], warnings)

        key = (horizons.signature, options.childless, companions.hierarchy_token, options.keys)
        weighing = (options.weighting, options.value)
        if not options.needs_residuals:
            return self.caches.systems.get((key, weighing), structural)
        try:
            residuals = (companions.residuals_token, group.tobytes())
            return self.caches.systems.get((key, weighing, residuals), estimated)
        except SeriesFault as fault:
            where = self.split.describe_group(horizons.problems)
            raise self.split.worded(fault, where, horizons.rows[0]) from None

    def _solve(self, system: System, horizons: Horizons, model: int) -> None:
        rows, options, tally = horizons.rows, self.options, self.result.tally
        fixed = None if self.fixed is None else self.fixed[rows]
        try:
            solved = reconcile_horizons(system, self.bases[model].take(rows), options, fixed)
        except SeriesFault as fault:
            where = self.split.describe_problem(int(horizons.problems[fault.horizon]))
            if len(options.value) > 1:
                where += f", column '{options.value[model]}'"
            raise self.split.worded(fault, where, rows[fault.horizon]) from None
        _put(self.result.columns[model], rows.ravel(), solved.forecasts.ravel())
        tally.optimality = max(tally.optimality, float(solved.optimality.max()))
        tally.iterations = max(tally.iterations, int(solved.iterations.max()))


@kernel
def _put(column: Floats, rows: Integers, values: Floats) -> None:
    for i in range(len(rows)):
        column[rows[i]] = values[i]
