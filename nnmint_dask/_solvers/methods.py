"""The methods of reconciliation. No answer leaves here that the certificate has not accepted."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import ConvergenceError, SeriesFault, counted
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bounds import NO_BOUNDS, Bounds
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.measurement import add_up
from nnmint_dask._solvers.problem import Problem, RightHandSide
from nnmint_dask._solvers.robust import Weighted, reweighted
from nnmint_dask._solvers.system import System
from nnmint_dask._solvers.zeros import restore_bottom, with_zeros_fixed
from nnmint_dask._spelling import spell

_AT_BOUND = 1e-13  # relative; as near as the solver brings an aggregate that is held


class Reconciled(NamedTuple):
    """Each array has a row or an entry for each right-hand side."""

    forecasts: Floats
    iterations: Integers
    optimality: Floats
    suspect: Flags | None = None  # with robust weights


def reconcile_horizons(
    system: System,
    bases: Floats,
    options: SolverOptions,
    bounds: Bounds = NO_BOUNDS,
    is_weighted: bool = False,
    intervals: Callable[[int, Floats], Floats | None] = lambda *_: None,
) -> Reconciled:
    """Reconcile each row of `bases` (horizons × series, NaN where missing), which is overwritten.

    `is_weighted` says that the system is `weighted_for` them already, as that of draws is.
    Given a row and its forecasts, `intervals` returns the variances of their intervals.
    Raises `SeriesFault`, with the row as its horizon.
    """
    prepare_bases(bases, system.n_aggregates, options, bounds.fixed)
    if is_weighted or not options.weighs_each_problem:
        return options.chosen_method.reconcile(Problem(system, bases, bounds), options)
    reconcile = (
        _keeping_zeros if options.weighting.of_forecasts else options.chosen_method.reconcile
    )
    rows, suspects = [], []
    for row, base in enumerate(bases):
        with _blaming(row):
            own, suspect = weighted_for(system, base, options, bounds[row], intervals(row, base))
            rows.append(reconcile(Problem(own, base[None], bounds[row : row + 1]), options)[:3])
        suspects.append(suspect)
    forecasts, iterations, optimality = map(np.concatenate, zip(*rows, strict=True))
    return Reconciled(
        forecasts, iterations, optimality, np.array(suspects) if options.robust else None
    )


def _keeping_zeros(problem: Problem, options: SolverOptions) -> Reconciled:
    """Solve with the forecasts of 0 fixed, unless some must move."""
    reconcile: Callable[[Problem, SolverOptions], Reconciled] = options.chosen_method.reconcile
    nonnegative = "lower" in options.chosen_method.uses
    row = problem.system.structure, problem.bases[0], problem.bounds[0]
    if "fixed" in options.chosen_solver.uses and (held := with_zeros_fixed(*row, nonnegative)):
        with suppress(SeriesFault):
            return reconcile(Problem(problem.system, held[0][None], held[1][None]), options)
    return reconcile(problem, options)


def weighted_for(
    system: System, base: Floats, options: SolverOptions, bounds: Bounds, intervals: Floats | None
) -> Weighted:
    """Return the system itself, unless W follows these forecasts or their `intervals`."""
    weighting = options.weighting
    if weighting.of_forecasts:
        system = system.with_covariance(weighting.of_forecasts(system.structure, base))
    elif weighting.of_intervals:
        system = system.with_covariance(weighting.of_intervals(system.structure, intervals))
    if not options.robust:
        return Weighted(system)
    # A lower bound counts only where it frees a series from the bound at zero.
    lower = None if bounds.lower is None else np.fmin(bounds.lower, 0.0)[None]
    free = Bounds(lower=lower, nonnegative="lower" in options.chosen_method.uses)
    return reweighted(
        system, base, lambda own: _optimum(Problem(own, base[None], free), options).forecasts[0]
    )


def prepare_bases(
    bases: Floats, n_aggregates: int, options: SolverOptions, fixed: Flags | None
) -> None:
    """Refuse or mend what is not finite, and clip what the options say."""
    for row in np.flatnonzero(~np.isfinite(bases).all(axis=1)).tolist():
        with _blaming(row):
            _mend(bases[row], n_aggregates, None if fixed is None else fixed[row], options)
    if options.clip_base:
        np.maximum(bases, 0.0, out=bases, where=True if fixed is None else ~fixed)


def nonnegative(problem: Problem, options: SolverOptions) -> Reconciled:
    return _optimum(problem, options)


def unconstrained(problem: Problem, options: SolverOptions) -> Reconciled:
    return _optimum(replace(problem, bounds=replace(problem.bounds, nonnegative=False)), options)


def clip(problem: Problem, options: SolverOptions) -> Reconciled:
    plain = unconstrained(problem, options)
    return plain._replace(forecasts=summed_up(problem, np.maximum(plain.forecasts, 0.0)).forecasts)


def bottom_up(problem: Problem, _options: SolverOptions) -> Reconciled:
    return summed_up(problem, problem.bases)


def summed_up(problem: Problem, forecasts: Floats) -> Reconciled:
    """For a method that solves nothing: make the aggregates of `forecasts` the bottom's sums."""
    for row, series in enumerate(forecasts):
        with _blaming(row):
            add_up_finite(problem.system.structure, series)
    return Reconciled(forecasts, np.zeros(len(forecasts), np.int64), np.zeros(len(forecasts)))


def _optimum(problem: Problem, options: SolverOptions) -> Reconciled:
    """Solve all right-hand sides at once where the solver can, and the rest one by one."""
    system, solver, count = problem.system, options.chosen_solver, len(problem.bases)
    first = solver.first_round(problem, options) if solver.first_round else None
    if first is None:
        unsolved = np.full(count, np.inf)
        result = Reconciled(np.empty_like(problem.bases), np.zeros(count, np.int64), unsolved)
    else:
        result = Reconciled(first.forecasts, first.steps, first.optimality)

    for row in np.flatnonzero(~(result.optimality <= options.effective_tolerance)).tolist():
        with _blaming(row):
            forecasts, side = result.forecasts[row], problem.right_hand_side(row, first is None)
            solved = _solve(side, options, *([first.candidate(row)] if first else []))
            forecasts[system.n_aggregates :], result.iterations[row], result.optimality[row] = (
                solved
            )
            given = problem.bases[row], problem.bounds[row], system.n_aggregates
            if side.is_cleared:
                restore_bottom(forecasts, *given)
            add_up_finite(system.structure, forecasts)
        put_at_bounds(forecasts, *given)
    return result


def put_at_bounds(forecasts: Floats, base: Floats, bounds: Bounds, n_aggregates: int) -> None:
    """Give held aggregates their bounds exactly, which their sums match to the tolerance."""
    sums = forecasts[:n_aggregates]
    for sign, given, default in ((-1, bounds.lower, 0.0), (1, bounds.upper, np.inf)):
        if given is not None:
            bound = np.where(np.isnan(given[:n_aggregates]), default, given[:n_aggregates])
            np.copyto(sums, bound, where=sign * (sums - bound) > -_AT_BOUND * np.abs(sums))
    if bounds.fixed is not None:
        forecasts[bounds.fixed] = base[bounds.fixed]


def _solve(
    side: RightHandSide, options: SolverOptions, *first: Candidate
) -> tuple[Floats, int, float]:
    """Return the bottom forecasts in the user's units, the iterations and the optimality."""
    try:
        certificate, iterations = options.chosen_solver.solve(side, options, *first)
    except SeriesFault as fault:
        if side.present is not None:
            fault.series = np.flatnonzero(side.present)[np.asarray(fault.series, int)]
        raise
    if not certificate.optimality <= options.effective_tolerance:
        raise _missed(options, iterations, certificate.optimality)
    bottom = side.in_user_units(certificate.forecasts[side.system.n_aggregates :])
    return bottom, iterations, certificate.optimality


@contextmanager
def _blaming(row: int) -> Iterator[None]:
    try:
        yield
    except SeriesFault as fault:
        fault.horizon = row
        raise


def add_up_finite(structure: Structure, forecasts: Floats) -> None:
    add_up(structure.graph, forecasts)
    if not np.isfinite(forecasts[: structure.n_aggregates]).all():
        raise SeriesFault("The forecasts are too large to add up", "Use larger units.")


def _mend(base: Floats, n_aggregates: int, fixed: Flags | None, options: SolverOptions) -> None:
    """Refuse or replace what is not finite. NaN stays at aggregates without a forecast."""
    if len(infinite := np.flatnonzero(np.isinf(base))):
        what = f"{counted(len(infinite), 'forecast is', 'forecasts are')} infinite"
        raise SeriesFault(what, "Give each a finite value.", infinite)
    if fixed is not None and len(empty := np.flatnonzero(fixed & np.isnan(base))):
        what = f"{counted(len(empty), 'fixed series has', 'fixed series have')} no forecast"
        raise SeriesFault(what, "Give each a value, or leave it free.", empty)
    missing = n_aggregates + np.flatnonzero(np.isnan(base[n_aggregates:]))
    if len(missing) and options.missing == "error":
        what = f"{counted(len(missing), 'bottom series has', 'bottom series have')} no forecast"
        remedy = f"Add them, or pass {spell('missing', 'zero')} to take them as 0."
        raise SeriesFault(what, remedy, missing)
    base[missing] = 0.0


def _missed(options: SolverOptions, iterations: int, optimality: float) -> SeriesFault:
    changes = [f"loosen {spell('tolerance')}"]
    if iterations >= options.effective_max_iterations:
        changes.insert(0, f"raise {spell('max_iterations')}")
    if options.effective_solver != SolverOptions.solver:
        changes.append(f"use {spell('solver', SolverOptions.solver)}")
    elif options.needs_residuals:
        changes.append(f"use {spell('weights', 'wls_struct')}, whose variances are less scattered")
    return SeriesFault(
        f"{options.effective_solver.upper()} reached an optimality of {optimality:.1e} after "
        f"{counted(iterations, 'iteration')}, short of the tolerance "
        f"{options.effective_tolerance:g},",
        f"{', or '.join(changes)}.".capitalize(),
        kind=ConvergenceError,
    )
