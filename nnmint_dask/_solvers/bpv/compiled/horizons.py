"""Solves and certifies many right-hand sides in one compiled call, which small problems need."""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._jit import kernel
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bpv.compiled.crossed import CrossedSystem, pivot_crossed
from nnmint_dask._solvers.bpv.compiled.tree import pivot_tree
from nnmint_dask._solvers.bpv.periods.grid import suits_a_grid
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.limits import Limits
from nnmint_dask._solvers.measurement import ProblemArrays, measure
from nnmint_dask._solvers.problem import EXTREME, Problem, small_size
from nnmint_dask._solvers.system import Goal, System
from nnmint_dask._weights.forecast import ORDINARY

ROUND_STEPS = 50  # after these, the certificate judges whether a round is getting anywhere
_ROUNDING = 2e-15  # of the residual, relative to the base forecasts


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
    if system.structure.is_tree:
        tree = system.graph, system.structure.parents, system.variance
        _solve_trees(tree, system.deviation, bases, goal, out)
    else:
        _solve_crossed(crossed_system(system), system.deviation, bases, goal, out)
    return out


def crossed_system(system: System) -> CrossedSystem:
    variance = system.variance
    precision = system.shared("precision", lambda: 1 / variance[: system.n_aggregates])
    parts = system.graph, system.links, system.correction
    return CrossedSystem(*parts, variance, precision, system.budget)


@kernel
def round_target(variance: Floats, base: Floats, n_aggregates: int, allowed: float) -> float:
    """Return the residual that a round aims for, given the E that the certificate has `allowed`."""
    energy = 0.0
    for a in range(n_aggregates):
        energy += base[a] * base[a] / variance[a]
    return max(allowed * share_of_allowance(len(base)), _ROUNDING * np.sqrt(energy))


@kernel
def share_of_allowance(n_series: int) -> float:
    """A small problem aims far inside the tolerance, since its last digits cost little."""
    return min(0.5, 5e-4 * np.sqrt(n_series))


@kernel
def _optimality(
    problem: tuple[SumGraph, Floats, Floats, Floats, float], goal: Goal, out: FirstRound, row: int
) -> float:
    """Certify one row, and sum up its forecasts."""
    graph, variance, deviation, base, small = problem
    none = Limits(base[:0], base[:0], np.empty(0, np.bool_))
    given = ProblemArrays(
        graph, variance, deviation, base, small, goal.nonnegative, base, base[:0], none
    )
    u, primal = out.multipliers[row : row + 1], bool(np.False_)  # a literal would compile it twice
    measured = measure(given, u, primal, out.forecasts[row])
    return measured.energy / measured.least_size + measured.distance


# These two stay apart, so that a tree does not compile the crossed kernels.
@kernel
def _solve_trees(
    tree: tuple[SumGraph, Integers, Floats],
    deviation: Floats,
    bases: Floats,
    goal: Goal,
    out: FirstRound,
) -> None:
    graph, parents, variance = tree
    for row in range(len(bases)):
        base, bottom = bases[row], out.forecasts[row][graph.n_aggregates :]
        answer = np.ones(len(bottom), np.bool_), bottom, out.multipliers[row]
        out.steps[row], _ = pivot_tree(parents, variance, base, goal, answer)
        small = small_size(base, deviation, ORDINARY)
        out.optimality[row] = _optimality((graph, variance, deviation, base, small), goal, out, row)


@kernel
def _solve_crossed(
    system: CrossedSystem, deviation: Floats, bases: Floats, goal: Goal, out: FirstRound
) -> None:
    """`goal.target` is the tolerance, from which each row gets a target of its own."""
    graph, variance = system.graph, system.variance
    for row in range(len(bases)):
        base, bottom = bases[row], out.forecasts[row][graph.n_aggregates :]
        small = small_size(base, deviation, ORDINARY)
        target = round_target(variance, base, graph.n_aggregates, goal.target * small)
        answer = np.ones(len(bottom), np.bool_), bottom, out.multipliers[row]
        own = Goal(target, goal.max_steps, goal.nonnegative)
        out.steps[row], _ = pivot_crossed(system, base, own, answer)
        out.optimality[row] = _optimality((graph, variance, deviation, base, small), goal, out, row)
