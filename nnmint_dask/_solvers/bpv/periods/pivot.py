"""The loop of `compiled/crossed.py`, with each step solved on the grid."""

from nnmint_dask._arrays import Floats
from nnmint_dask._solvers.bpv.compiled.crossed import step_accuracy
from nnmint_dask._solvers.bpv.compiled.iterate import Answer, advance, begin, conclude, measure_gap
from nnmint_dask._solvers.bpv.periods.grid import Grid
from nnmint_dask._solvers.bpv.periods.matrix import GridMatrix
from nnmint_dask._solvers.system import Goal, System


def pivot_grid(
    system: System, grid: Grid, base: Floats, goal: Goal, answer: Answer
) -> tuple[int, bool]:
    """Fill in the answer. Returns the steps taken, and whether the residual met the goal."""
    graph, links, variance, (free, bottom, u) = system.graph, system.links, system.variance, answer
    at, budget = begin(graph, links, variance, base, free), system.budget
    steps, exchanged, full_solves = 0, len(free), 0
    while True:
        gap, worst = measure_gap(graph, variance, base, at)
        finished = steps > 0 and (worst <= goal.target or full_solves == 2)
        if finished or steps == goal.max_steps or budget <= 0:
            break
        accuracy = step_accuracy(goal, steps, exchanged / len(free))
        step, used = GridMatrix(grid, at.active).solve(gap, accuracy, 0.5 * goal.target, budget)
        budget -= used
        at, exchanged = advance(graph, links, variance, gap, step, goal.nonnegative, steps > 0, at)
        full_solves = 0 if accuracy or exchanged or budget <= 0 else full_solves + 1
        steps += 1
    conclude(at, base, goal.nonnegative, free, bottom, u)
    return steps, finished
