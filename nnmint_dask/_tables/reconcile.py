"""Reconciles every problem of an Arrow table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Floats, Hashes, Integers
from nnmint_dask._errors import NnmintError, SeriesFault
from nnmint_dask._hierarchy.product import Cells
from nnmint_dask._options import TableOptions
from nnmint_dask._solvers.system import System
from nnmint_dask._solvers.top_down import SplitSystem
from nnmint_dask._tables.axes import describe_series, split_groups
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.checks import warn_of_no_bottom
from nnmint_dask._tables.column_problems import ColumnProblems, Columns
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.match import Horizons, ProblemTable
from nnmint_dask._tables.overrides.matching import Matcher, Matches
from nnmint_dask._tables.overrides.table import Overrides
from nnmint_dask._tables.residuals import ResidualStore, series_of
from nnmint_dask._tables.results import AddedColumns, Statistics
from nnmint_dask._tables.sequence import Past, past_for_draws, weighted
from nnmint_dask._tables.side_table import SideTable
from nnmint_dask._tables.top_down import HistoryStore, split_of
from nnmint_dask._warnings import RunWarning, collecting, merged, widest


def store_type(options: TableOptions) -> type[ResidualStore | HistoryStore]:
    """No run uses both."""
    return HistoryStore if options.needs_history else ResidualStore


@dataclass(frozen=True)
class Caches:
    """The work that horizons share, kept by a worker from one task to the next."""

    hierarchies: Cache = field(default_factory=Cache)
    indexes: Cache = field(default_factory=Cache)
    residuals: Cache = field(default_factory=Cache)
    systems: Cache = field(default_factory=Cache)
    overrides: Cache = field(default_factory=Cache)

    def clear(self) -> None:
        for kept in vars(self).values():
            kept.clear()


@dataclass(frozen=True)
class SideInputs:
    """The tables that go with the forecasts, read only if needed. Tokens name their content."""

    hierarchy: Callable[[], IdHierarchy] | None = None
    hierarchy_token: str = ""
    residuals: Callable[[], Any] | None = None  # or the history, as `store_type` says
    residuals_token: str = ""
    overrides: Callable[[], Overrides] | None = None
    overrides_token: str = ""

    @classmethod
    def of(
        cls, hierarchy: IdHierarchy | None, past: SideTable | None, overrides: Overrides | None
    ) -> "SideInputs":
        """For tables that have been read already."""
        return cls(
            None if hierarchy is None else lambda: hierarchy,
            residuals=lambda: past,
            overrides=None if overrides is None else lambda: overrides,
        )

    def matcher(self, split: ProblemTable, caches: Caches) -> Matcher | None:
        if self.overrides is None:
            return None
        overrides = caches.overrides.get(self.overrides_token, self.overrides)
        return Matcher(overrides, split, caches.overrides, self.overrides_token)

    def problem_table(self, table: pa.Table, options: TableOptions, caches: Caches) -> ProblemTable:
        key = self.hierarchy_token, options.id
        hierarchy = caches.hierarchies.get(key, self.hierarchy) if self.hierarchy else None
        return ProblemTable(table, options, caches.indexes, hierarchy, self.hierarchy_token)


@dataclass(frozen=True)
class Failure:
    """Why a group was not reconciled."""

    group: str
    error: NnmintError


@dataclass
class ReconciledTable:
    added: AddedColumns
    statistics: Statistics
    failures: list[Failure] = field(default_factory=list)
    signature: str = ""  # of the last problem's series
    # Each group's warnings, and its outline's, with the identities of its problems.
    warned: list[tuple[Hashes, list[RunWarning]]] = field(default_factory=list)
    draw_warnings: list[RunWarning] = field(default_factory=list)  # which differ by horizon


@dataclass(frozen=True)
class _Systems:
    """A structure with its covariance, and the residuals for draws, for each value column."""

    by_value: list[System]
    warnings: list[RunWarning]  # kept, since a cached value is not built again
    pasts: dict[int, Past] = field(default_factory=dict)

    @property
    def imputed(self) -> int:
        """The new items, whose variances or draws come from other series."""
        drawn = {model: past.n_new for model, past in self.pasts.items()}
        return sum(drawn.get(k, s.covariance.imputed) for k, s in enumerate(self.by_value))

    @property
    def nbytes(self) -> int:
        own = sum(s.covariance.nbytes + s.structure.nbytes for s in set(self.by_value))
        return own + sum(past.residuals.nbytes for past in self.pasts.values())


def reconcile_table(
    table: pa.Table,
    options: TableOptions,
    side_inputs: SideInputs,
    caches: Caches,
    keep_going: bool = False,
    threads: int = 1,
    is_whole: bool = False,
) -> ReconciledTable:
    """Reconcile a table of whole problems. With `keep_going`, bad groups are listed, not raised.

    The options are `resolved`, and `threads` may share a problem's draws. The caller passes on the
    warnings, and checks the outline once that is whole. Unless the table `is_whole`, the caller
    has checked the calendars too.
    """
    statistics = Statistics()
    with statistics.timing("prepare"):
        split = side_inputs.problem_table(table, options, caches)
        solver = _GroupSolver(Columns(split), side_inputs, caches, statistics, threads)
    result = solver.result
    for group, problems in split.groups():
        try:
            if is_whole:
                split.check_calendar(problems)
            solver.solve(group, problems)
        except NnmintError as error:
            if not keep_going:
                raise
            result.failures.append(Failure(split.describe_group(problems), error))
    columns = (result.added.numbers[name] for name in options.reconciled_columns)
    result.statistics.zeros = sum(len(c) - int(np.count_nonzero(c)) for c in columns)
    marked = filter(None, map(options.suspect_column, options.value))
    result.statistics.suspects = sum(int(result.added.numbers[name].sum()) for name in marked)
    if solver.matcher:
        result.statistics.set_matched(solver.matcher.is_matched)
    return result


class _GroupSolver:
    """Solves a table one group at a time, and writes into `result`."""

    def __init__(
        self,
        columns: Columns,
        side_inputs: SideInputs,
        caches: Caches,
        statistics: Statistics,
        threads: int,
    ) -> None:
        self.columns, self.split, self.options = columns, columns.split, columns.split.options
        self.side_inputs, self.caches, self.threads = side_inputs, caches, threads
        self.result = ReconciledTable(columns.added, statistics)
        self.store = self._kept(side_inputs.residuals or (lambda: None))
        self.matcher = side_inputs.matcher(self.split, caches)

    def _kept(self, read: Callable[[], Any]) -> Callable[[], Any]:
        """A store is as large as the weights. It is kept only where other horizons need it."""
        split, caches = self.split, self.caches
        token = self.side_inputs.residuals_token
        if self.options.allow_varying:
            return lambda: caches.residuals.get(token, read)
        sharing = split.problems
        if not split.axes.period:
            sharing = split_groups(split.problems.examples, split.axes)
        return cache(read) if len(sharing) > 1 else read

    def solve(self, group: Hashes, problems: Integers) -> None:
        total, remaining, of_group = (
            self.result.statistics,
            self.split.horizons(problems),
            Statistics(),
        )
        while True:
            with total.timing("prepare"):
                if (horizons := next(remaining, None)) is None:
                    break
                systems, matches = self._systems(group, horizons), self._matches(horizons)
            covariances = [system.covariance for system in systems.by_value]
            counts = Statistics(
                outline=horizons.outline,
                floored=sum(c.floored for c in covariances),
                imputed=systems.imputed,
                shrinkages=[c.shrinkage for c in covariances if c.shrinkage is not None],
            )
            of_draws = []
            with collecting() as warnings:
                for model, system in enumerate(systems.by_value):
                    own = ColumnProblems(self.columns, horizons, model, counts, matches)
                    past = systems.pasts.get(model)
                    of_draws += own.reconcile(system, past, self.threads, total.timing)
                if horizons.structure.n_bottom == 0:
                    warn_of_no_bottom(self.split.describe_group(problems))
            counts.warnings = merged(systems.warnings + warnings) + of_draws
            of_group.add(counts, new_groups=False)
            self.result.draw_warnings += of_draws
            self.result.signature = self.split.lasting_series(horizons.problems[0]).hex()
        total.add(of_group)
        if warnings := of_group.warnings + of_group.outline.warnings:
            self.result.warned.append((self.split.identities(problems), warnings))

    def _matches(self, horizons: Horizons) -> Matches | None:
        """Find the overridden rows, and write their overrides beside them."""
        if self.matcher is None:
            return None
        matches = self.matcher.matches(horizons)
        rows = horizons.rows[matches.problem, matches.series]
        self.result.added.put_overrides(rows, matches.overrides.texts(matches.override))
        self.result.statistics.overridden += len(rows)
        return matches

    def _systems(self, group: Hashes, horizons: Horizons) -> _Systems:
        """Groups with the same series share them, unless they use residuals or history."""
        options, side_inputs, cells = self.options, self.side_inputs, horizons.cells
        key: list[object] = [horizons.signature, options.childless, side_inputs.hierarchy_token]
        key += options.axes, options.value, options.weighting
        build = partial(self._structural_systems, horizons)
        if options.chosen_method.keeps_level:
            key += options.level, options.proportions
            key += (side_inputs.residuals_token, group.tobytes()) if options.needs_history else ()
            build = partial(self._split_systems, horizons)
        if options.uses_residuals:
            bases, samplings = self.columns.bases, tuple(self.columns.samplings)
            kinds = _weighed_kinds(cells, horizons.rows, bases) if cells else ((),) * len(bases)
            key += side_inputs.residuals_token, group.tobytes(), samplings, kinds
            key += options.match_point, options.draws, options.seed
            build = partial(self._estimated_systems, group, horizons, kinds)
        try:
            return self.caches.systems.get(tuple(key), build)
        except SeriesFault as fault:  # which names the indexed series
            where, rows = self.split.describe_group(horizons.problems), horizons.series_rows
            raise fault.worded(
                where, lambda i: describe_series(self.split.table, rows[i], options.axes)
            ) from None

    def _structural_systems(self, horizons: Horizons) -> _Systems:
        return _Systems([weighted(horizons.structure, self.options)] * len(self.options.value), [])

    def _estimated_systems(
        self, group: Hashes, horizons: Horizons, kinds: Sequence[Sequence[int]]
    ) -> _Systems:
        options, series_index, cells = self.options, horizons.series_index, horizons.cells
        store = self.store()  # whose own warnings are not this group's
        with collecting() as warnings:
            residuals = store.of(series_index, self.split.table, horizons.series_rows)
            systems = [
                weighted(horizons.structure, options, own, cells, own_kinds)
                for own, own_kinds in zip(residuals, kinds, strict=True)
            ]
            if options.chosen_method.keeps_level:  # whose residuals are for the draws alone
                systems = self._split_systems(horizons).by_value
            pasts = {
                model: past_for_draws(
                    residuals[model],
                    series_of(series_index, group, options),
                    sampling,
                    options,
                    cells,
                )
                for model, sampling in enumerate(options.samplings)
                if sampling.uses_residuals
            }
        return _Systems(systems, widest(warnings) if cells else warnings, pasts)

    def _split_systems(self, horizons: Horizons) -> _Systems:
        options, series = (
            self.options,
            (horizons.series_index, self.split.table, horizons.series_rows),
        )
        split = split_of(*series, options, self.split.hierarchy)
        with collecting() as warnings:
            if options.needs_history:
                split = self.store().shared_out(split, *series)
        return _Systems([SplitSystem(horizons.structure, split)] * len(options.value), warnings)


def _weighed_kinds(
    cells: Cells, rows: Integers, bases: Sequence[Floats]
) -> tuple[tuple[int, ...], ...]:
    """Return, for each value column, the kinds of period that give a forecast or a cell."""
    product, kind = cells.product, cells.product.timeline.kind
    sources = np.flatnonzero(np.bincount(product.of_cells(cells.source)))
    if not (is_open := ~np.isin(kind, kind[sources])).any():
        return (tuple(np.unique(kind).tolist()),) * len(bases)
    places = np.flatnonzero(product.of_sums(is_open[:, None]))
    kinds, rows = product.of_sums(kind.astype(np.int32)[:, None])[places], rows[:, places]
    given = (kinds[~np.isnan(base[rows]).all(axis=0)] for base in bases)
    return tuple(tuple(np.union1d(kind[sources], own).tolist()) for own in given)
