"""Block principal pivoting for a diagonal W: Algorithm 1 of Wickramasuriya, Turlach and Hyndman.

At the optimum, each series is either free, with a gradient of 0, or at a bound that its gradient
pushes it against. Given the free set F, one linear solve (a *step*) finds all the values and
gradients. The series that have the wrong sign change sides. When there are none, that is the
optimum.

We depart from the paper in four ways:

1. A step works on the aggregates' multipliers, by the paper's alternative representation, and never
   forms SᵀW⁻¹S, which one total makes dense.
2. Steps are rough while many series change sides, since only the signs matter.
3. Full exchanges can cycle, and the paper then exchanges one series at a time. That is too slow for
   a million series, so a step that overshoots is shortened instead (`iterate.py`).
4. Any series may have a box in place of the bound at zero.

Trees, crossed hierarchies and periods differ only in the `solver` of the step (`steps/`).
"""

from typing import Any

import numpy as np
from numba.extending import overload

from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.iterate import Box, Diagonal, Iterate, advance
from nnmint_dask._solvers.bpv.steps.equations import ROUGH, Equations, Step
from nnmint_dask._solvers.system import Goal

_FEW = 5e-5  # once a step exchanges less than this share, the next may well be the last
_USUAL_STEPS = 8  # beyond these, rough steps are likely what keeps the free set changing
_STALLED = 0.1  # an exact step that exchanges nothing, and leaves this much, has met rounding


def pivot(
    problem: Diagonal, box: Box | None, solver: Any, at: Iterate, goal: Goal, budget: int
) -> tuple[Iterate, int]:
    """Step until the gap meets the goal, or float64 gives no more. Also returns the steps taken.

    Python runs this with any solver. `horizons.py` compiles it whole, with a compiled one.
    """
    steps, own = 0, problem.variance[: len(at.u)]
    while (at.is_all_free or at.size > goal.target) and steps < goal.max_steps and budget > 0:
        accuracy = _accuracy(at.exchanged, steps, goal.max_steps)
        wanted = accuracy, problem.precision, 0.5 * goal.target, budget
        step = _solve(solver, Equations(own, at.active, at.linked, at.gap[:-1], *wanted), at)
        size, at = at.size, advance(problem, box, at, step)
        steps, budget = steps + 1, budget - step.products
        if step.accuracy == 0 and at.exchanged == 0 and not at.size < _STALLED * size:
            break
    return at, steps


compiled_pivot = kernel(pivot)


@kernel
def _accuracy(exchanged: float, steps: int, max_steps: int) -> float:
    """A step is the rougher, the more series the last one exchanged. 0 asks for an exact one."""
    if exchanged < _FEW or steps == max_steps - 1:
        return 0.0
    return min(ROUGH, 0.1 * np.sqrt(exchanged)) * 0.1 ** max(steps - _USUAL_STEPS, 0)


def _solve(solver: Any, equations: Equations, at: Iterate) -> Step:
    return solver.solve(equations, at)


@overload(_solve, inline="always")
def _compiled_solve(solver, equations, at):  # type: ignore[no-untyped-def]
    """A compiled solver is a named tuple, whose `solve` is a kernel."""
    solve = solver.instance_class.solve
    return lambda solver, equations, at: solve(solver, equations)
