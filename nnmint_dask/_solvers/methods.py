"""Reconciles base forecasts by the chosen method, and lets no unchecked answer out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import ConvergenceError, SeriesFault, counted
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bpv.compiled.horizons import solve_horizons
from nnmint_dask._solvers.bpv.fixed import Conflict
from nnmint_dask._solvers.bpv.refine import bpv
from nnmint_dask._solvers.certificate import Candidate, Certificate, add_up, certify
from nnmint_dask._solvers.problem import Problem
from nnmint_dask._solvers.system import System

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
    tolerance, bounded = options.effective_tolerance, options.method == "nonnegative"
    largest = np.maximum(bases.max(axis=1), -bases.min(axis=1))
    is_plain = (largest < _EXTREME) & (largest > 1 / _EXTREME)  # false for NaN too
    if fixed is not None:
        is_plain &= ~fixed.any(axis=1)
    compiled = options.effective_solver == "bpv" and system.covariance.factor is None
    first = None
    if compiled and options.method in ("nonnegative", "unconstrained") and is_plain.all():
        if options.clip_base:
            np.maximum(bases, 0.0, out=bases)
        first = solve_horizons(system, bases, bounded, tolerance, options.effective_max_iterations)
        result = Reconciled(first.forecasts, first.steps, first.optimality)
    else:
        unsolved = np.full(len(bases), np.inf)
        result = Reconciled(np.empty_like(bases), np.zeros(len(bases), np.int64), unsolved)

    for h in np.flatnonzero(~(result.optimality <= tolerance)):
        held = fixed[h] if fixed is not None and fixed[h].any() else None
        try:
            if first is None:
                found = _reconcile_one(system, bases[h], held, options, result.forecasts[h])
            else:
                bottom = first.forecasts[h, system.n_aggregates :]
                candidate = Candidate(bottom, first.multipliers[h : h + 1], int(first.steps[h]))
                problem = Problem(system, bases[h], bounded, system.deviation)
                certificate, iterations = _solve(problem, options, candidate)
                result.forecasts[h], found = (
                    certificate.forecasts,
                    (iterations, certificate.optimality),
                )
            result.iterations[h], result.optimality[h] = found
        except SeriesFault as fault:
            fault.horizon = int(h)
            raise
    return result


def _reconcile_one(
    system: System, base: Floats, fixed: Flags | None, options: SolverOptions, out: Floats
) -> tuple[int, float]:
    n_aggregates = system.n_aggregates
    _clean(base, n_aggregates, fixed, options)
    iterations, error = 0, 0.0
    if options.method == "bottom-up":
        out[n_aggregates:] = base[n_aggregates:]
    else:
        out[n_aggregates:], iterations, error = _solve_present(system, base, fixed, options)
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
    system: System, base: Floats, fixed: Flags | None, options: SolverOptions
) -> tuple[Floats, int, float]:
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
    deviation = system.deviation
    if fixed is not None:
        free, held = system, fixed
        system = free.shared(
            "conditional",
            lambda: System(free.structure, free.covariance.given(held)),
            held.tobytes(),
        )
    exponent = int(np.frexp(np.abs(base).max())[1])  # a power of two scales without rounding
    problem = Problem(system, np.ldexp(base, -exponent), options.method == "nonnegative", deviation)
    try:
        certificate, iterations = _solve(problem, options)
    except SeriesFault as fault:
        fault.series = np.flatnonzero(present)[np.asarray(fault.series, int)]
        if isinstance(fault, Conflict):
            fault.what += f" {np.ldexp(fault.gap, exponent):.3g}"
        raise
    bottom = np.ldexp(certificate.forecasts[system.n_aggregates :], exponent)
    return bottom, iterations, certificate.optimality


def _solve(
    problem: Problem, options: SolverOptions, first: Candidate | None = None
) -> tuple[Certificate, int]:
    """Return a certificate within the tolerance and the iterations taken, or raise."""
    tolerance, limit = options.effective_tolerance, options.effective_max_iterations
    if options.effective_solver == "bpv":
        certificate, iterations = bpv(problem, tolerance, limit, first)
    else:
        certificate, iterations = _descend(problem, options)
    if not certificate.optimality <= tolerance:
        raise _missed(options, iterations, certificate.optimality)
    return certificate, iterations


def _descend(problem: Problem, options: SolverOptions) -> tuple[Certificate, int]:
    # Imported here because loading kernels takes time, and few runs use these.
    from nnmint_dask._solvers.gradient.objective import Objective
    from nnmint_dask._solvers.gradient.pcg import pcg
    from nnmint_dask._solvers.gradient.sgp import sgp
    from nnmint_dask._solvers.gradient.stopping import Stopping

    tolerance, usual, start = options.effective_tolerance, SolverOptions(), problem.base
    if options.start == "unconstrained":
        linear = replace(problem, bounded=False)
        start = bpv(linear, usual.effective_tolerance, usual.effective_max_iterations)[0].forecasts
    solver = pcg if options.solver == "pcg" else sgp
    stopping = Stopping(problem, tolerance, options.effective_max_iterations)
    start = np.maximum(start[problem.system.n_aggregates :], 0.0)
    found = solver(Objective(problem.system, problem.base), start, stopping)
    certificate = certify(problem, found, primal=True)
    if certificate.optimality <= tolerance or not stopping.is_near:
        return certificate, found.iterations
    first = found._replace(iterations=0)
    certificate, steps = bpv(problem, tolerance, usual.effective_max_iterations, first)
    return certificate, found.iterations + steps


def _missed(options: SolverOptions, iterations: int, error: float) -> SeriesFault:
    changes = ["raise --max-iterations"] if iterations >= options.effective_max_iterations else []
    changes.append("loosen --tolerance")
    if options.effective_solver != "bpv":
        changes.append("use --solver bpv")
    elif options.needs_residuals:
        changes.append("use --weights wls_struct, whose variances are less scattered")
    return SeriesFault(
        f"{options.effective_solver.upper()} reached an optimality of {error:.1e} after "
        f"{counted(iterations, 'iteration')}, short of the tolerance "
        f"{options.effective_tolerance:g},",
        f"{', or '.join(changes)}.".capitalize(),
        kind=ConvergenceError,
    )
