"""Reconciles base forecasts by the chosen method, and lets no unchecked answer out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import ConvergenceError, SeriesFault, counted
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bpv import bpv
from nnmint_dask._solvers.certificate import Candidate, add_up, optimality, smallest_scale
from nnmint_dask._solvers.diagonal import solve_horizons
from nnmint_dask._solvers.fixed import solve_fixed
from nnmint_dask._solvers.system import Goal, System

_EXTREME = 1e60  # beyond this, or its inverse, squares of the forecasts leave the range of floats


class Reconciled(NamedTuple):
    forecasts: Floats  # horizons × series
    iterations: Integers
    optimality: Floats


def reconcile_horizons(
    system: System, bases: Floats, options: SolverOptions, fixed: Flags | None = None
) -> Reconciled:
    """Reconcile each row of `bases` (horizons × series, NaN where missing), which is overwritten.

    Raises `SeriesFault`, with the row as its horizon.
    """
    goal = Goal(
        options.effective_tolerance,
        options.effective_max_iterations,
        bounded=options.method == "nonnegative",
    )
    largest = np.maximum(bases.max(axis=1), -bases.min(axis=1))
    is_plain = (largest < _EXTREME) & (largest > 1 / _EXTREME)  # false for NaN too
    if fixed is not None:
        is_plain &= ~fixed.any(axis=1)
    compiled = options.effective_solver == "bpv" and system.covariance.factor is None
    if compiled and options.method in ("nonnegative", "unconstrained") and is_plain.all():
        if options.clip_base:
            np.maximum(bases, 0.0, out=bases)
        result = Reconciled(*solve_horizons(system, bases, goal))
    else:
        unsolved = np.full(len(bases), np.inf)
        result = Reconciled(np.empty_like(bases), np.zeros(len(bases), np.int64), unsolved)

    for h in np.flatnonzero(result.optimality > goal.tolerance):
        held = fixed[h] if fixed is not None and fixed[h].any() else None
        try:
            result.iterations[h], result.optimality[h] = _reconcile_one(
                system, bases[h], held, options, goal, result.forecasts[h]
            )
        except SeriesFault as fault:
            fault.horizon = int(h)
            raise
    return result


def _reconcile_one(
    system: System,
    base: Floats,
    fixed: Flags | None,
    options: SolverOptions,
    goal: Goal,
    out: Floats,
) -> tuple[int, float]:
    n_aggregates = system.n_aggregates
    _clean(base, n_aggregates, fixed, options)
    iterations, error = 0, 0.0
    if options.method == "bottom-up":
        out[n_aggregates:] = base[n_aggregates:]
    else:
        found, error = _solve_present(system, base, fixed, options, goal)
        iterations = found.iterations
        if not error <= goal.tolerance:
            raise _missed(options, goal, iterations, error)
        out[n_aggregates:] = found.bottom
    if options.method == "clip":
        np.maximum(out[n_aggregates:], 0.0, out=out[n_aggregates:])
    add_up(system.graph, out)
    if not np.isfinite(out[:n_aggregates]).all():
        raise SeriesFault("The forecasts are too large to add up", "Use larger units.")
    if fixed is not None:
        out[fixed] = base[fixed]  # the sums match them to the tolerance
    return iterations, error


def _clean(base: Floats, n_aggregates: int, fixed: Flags | None, options: SolverOptions) -> None:
    """Refuse or replace what cannot be used. NaN stays at aggregates without a forecast."""
    if len(infinite := np.flatnonzero(np.isinf(base))):
        what = f"{counted(len(infinite), 'forecast is', 'forecasts are')} infinite"
        raise SeriesFault(what, "Give each a finite value.", infinite)
    if fixed is not None and len(empty := np.flatnonzero(fixed & np.isnan(base))):
        what = f"{counted(len(empty), 'fixed series has', 'fixed series have')} no forecast"
        raise SeriesFault(what, "Give each a value, or leave it free.", empty)
    missing = n_aggregates + np.flatnonzero(np.isnan(base[n_aggregates:]))
    if len(missing) and options.missing == "error":
        what = f"{counted(len(missing), 'bottom series has', 'bottom series have')} no forecast"
        raise SeriesFault(what, "Add them, or pass --missing zero to take them as 0.", missing)
    base[missing] = 0.0
    if options.clip_base:
        np.maximum(base, 0.0, out=base, where=True if fixed is None else ~fixed)


def _solve_present(
    system: System, base: Floats, fixed: Flags | None, options: SolverOptions, goal: Goal
) -> tuple[Candidate, float]:
    """Solve without the aggregates that have no forecast, in units that floats can square."""
    present = ~np.isnan(base)
    if not present.all():
        whole, absent = system, ~present[: system.n_aggregates]
        system = whole.shared(
            "reduced",
            lambda: System(whole.structure.without(absent), whole.covariance.of(present)),
            absent.tobytes(),
        )
        base, fixed = base[present], None if fixed is None else fixed[present]
    exponent = int(np.frexp(np.abs(base).max())[1])  # a power of two scales without rounding
    try:
        found, error = _solve(system, np.ldexp(base, -exponent), fixed, options, goal)
    except SeriesFault as fault:
        fault.series = np.flatnonzero(present)[np.asarray(fault.series, int)]
        raise
    return found._replace(bottom=np.ldexp(found.bottom, exponent)), error


def _solve(
    system: System, base: Floats, fixed: Flags | None, options: SolverOptions, goal: Goal
) -> tuple[Candidate, float]:
    goal = replace(goal, floor=smallest_scale(base, system.n_aggregates))
    if fixed is not None:
        return solve_fixed(system, base, fixed, goal)
    if options.effective_solver == "bpv":
        return bpv(system, base, goal)
    # Imported here because loading kernels takes time, and few runs use these.
    from nnmint_dask._solvers.pcg import pcg
    from nnmint_dask._solvers.sgp import sgp

    start = base[system.n_aggregates :]
    if options.start == "unconstrained":
        linear = SolverOptions(method="unconstrained")
        plain = Goal(linear.effective_tolerance, linear.effective_max_iterations, False, goal.floor)
        start = bpv(system, base, plain)[0].bottom
    solver = pcg if options.solver == "pcg" else sgp
    found = solver(system, base, np.maximum(start, 0.0), goal)
    return found, optimality(system.graph, system.covariance, base, found)


def _missed(options: SolverOptions, goal: Goal, iterations: int, error: float) -> SeriesFault:
    changes = ["raise --max-iterations"] if iterations >= goal.max_iterations else []
    changes.append("loosen --tolerance")
    if options.effective_solver != "bpv":
        changes.append("use --solver bpv")
    elif options.needs_residuals:
        changes.append("use --weights wls_struct, whose variances are less scattered")
    return SeriesFault(
        f"{options.effective_solver.upper()} reached an optimality of {error:.1e} after "
        f"{counted(iterations, 'iteration')}, short of the tolerance {goal.tolerance:g},",
        f"{', or '.join(changes)}.".capitalize(),
        kind=ConvergenceError,
    )
