"""Solves and certifies many right-hand sides in one compiled call, which small problems need."""

from typing import Any, NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._jit import kernel
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bpv.algorithm import compiled_pivot
from nnmint_dask._solvers.bpv.descent import diagonal_of
from nnmint_dask._solvers.bpv.iterate import CANCELLED, Diagonal, begin, compiled_allocate, snap
from nnmint_dask._solvers.bpv.rounds import round_target
from nnmint_dask._solvers.bpv.steps.grid import suits_a_grid
from nnmint_dask._solvers.bpv.steps.solver import compiled_solver
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.measurement import ProblemArrays, measure
from nnmint_dask._solvers.problem import EXTREME, Problem, small_size
from nnmint_dask._solvers.system import ROUND_STEPS, Goal
from nnmint_dask._weights.forecast import ORDINARY


class FirstRound(NamedTuple):
    """Each array has a row or an entry for each right-hand side."""

    forecasts: Floats
    multipliers: Floats
    steps: Integers
    optimality: Floats

    def candidate(self, row: int) -> Candidate:
        bottom = self.forecasts[row, self.multipliers.shape[1] :]
        return Candidate(bottom, self.multipliers[row : row + 1], int(self.steps[row]))


def first_round(problem: Problem, options: SolverOptions) -> FirstRound | None:
    """Return None if W is not diagonal, or there is a grid, a bound or an unusual forecast."""
    system, bases = problem.system, problem.bases
    if system.covariance.factor is not None or not problem.bounds.is_plain:
        return None
    if suits_a_grid(system.structure):
        return None
    largest = np.maximum(bases.max(axis=1), -bases.min(axis=1))
    if not ((largest < EXTREME) & (largest > 1 / EXTREME)).all():  # NaN fails too
        return None
    multipliers, steps = np.empty((len(bases), system.n_aggregates)), np.empty(len(bases), np.int64)
    out = FirstRound(np.empty_like(bases), multipliers, steps, np.empty(len(bases)))
    limit = min(options.effective_max_iterations, ROUND_STEPS)
    goal = Goal(options.effective_tolerance, limit, problem.bounds.nonnegative)
    precision = system.shared("precision", lambda: 1 / system.variance[: system.n_aggregates])
    diagonal = diagonal_of(system, precision, goal.nonnegative)
    _solve_rows(
        diagonal, compiled_solver(system), system.deviation, bases, goal, system.budget, out
    )
    return out


@kernel
def _solve_rows(
    problem: Diagonal,
    solver: Any,
    deviation: Floats,
    bases: Floats,
    goal: Goal,
    budget: int,
    out: FirstRound,
) -> None:
    """`goal.target` is the tolerance, from which each row gets a target of its own."""
    graph, first = problem.graph, problem.graph.n_aggregates
    for row in range(len(bases)):
        base, forecasts, u = bases[row], out.forecasts[row], out.multipliers[row : row + 1]
        small = small_size(base, deviation, ORDINARY)
        target = round_target(problem.precision, base, goal.target * small)
        own = Goal(target, goal.max_steps, goal.nonnegative)
        at = begin(problem, None, compiled_allocate(problem, None, u[0], forecasts), base, 1.0)
        at, out.steps[row] = compiled_pivot(problem, None, solver, at, own, budget)
        snap(forecasts[first:], problem.floor, None, (CANCELLED, base[first:]))
        if not at.size <= goal.target * small:  # it takes another round, and that certifies it
            out.optimality[row] = np.inf
            continue
        given = ProblemArrays(
            graph, problem.variance, deviation, base, small, goal.nonnegative, base, base[:0]
        )
        measured = measure(given, None, u, False, forecasts, None)
        out.optimality[row] = measured.energy / measured.least_size + measured.distance
