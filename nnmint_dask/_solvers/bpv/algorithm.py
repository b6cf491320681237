"""Block principal pivoting: Algorithm 1 of Wickramasuriya, Turlach and Hyndman.

The optimum has b ≥ 0, a gradient g ≥ 0, and b_i g_i = 0 for every bottom series. So the series fall
into a free set F, where g = 0, and its complement G, where b = 0. Given F, one linear solve (a
*step*) gives b on F and g on G. The series where either is negative are infeasible, and change
sides. When there are none, b is the optimum.

We depart from the paper in four ways:

1. The first step is part of the loop, with every series free. The paper starts from the
   unconstrained forecasts, which are that step. A later round of `refine.py` starts from the F
   that it has.
2. Steps are rough while many series are infeasible, since only their signs matter. The loop ends
   only on an exact step.
3. Full exchanges can cycle, and the paper then exchanges one series at a time (Murty's rule). That
   is too slow for a million series, so in float64 the loop gives up instead, and its caller goes on
   by a line search (`line_search.py`). Murty's rule is kept where steps are exact to many digits.
4. A step works on the aggregates' multipliers, by the paper's alternative representation, and never
   forms SᵀW⁻¹S, which one total makes dense.

For a diagonal W, `compiled/` holds this loop again, fused with its steps.
"""

from typing import Literal, Protocol

import numpy as np

from nnmint_dask._arrays import Flags

PATIENCE = 3  # the paper's p̄: full exchanges allowed in a row without progress
ROUGH = 1e-2  # the relative accuracy of a rough step
_FEW = 1e-5  # the share of infeasible series below which steps become exact


class Step(Protocol):
    """The linear problem on a free set. `steps/` has the implementations."""

    free: Flags  # F
    count: int  # the solves so far

    def solve(self, rough: bool) -> None:
        """Find b on F and g on G."""

    def infeasible(self) -> Flags:
        """Return the series of F with b < 0, and those of G with g < 0."""

    def exchange(self, series: Flags) -> None:
        """Move these series from F to G, or from G to F."""


def block_principal_pivoting(
    step: Step,
    max_steps: float,
    *,
    rough: bool = False,
    murty: bool = False,
    patience: int = PATIENCE,
) -> Literal["optimal", "cycling", "out of steps"]:
    """Pivot from the step's free set, and say how that ended. The answer is left in `step`."""
    fewest, chances = len(step.free) + 1, patience  # the paper's t and p
    while step.count < max_steps:
        is_last = step.count == max_steps - 1
        rough &= not is_last
        step.solve(rough)
        infeasible = step.infeasible()
        count = int(infeasible.sum())
        if count == 0:
            if not rough:
                return "optimal"
        elif count < fewest:  # progress: exchange them all
            fewest, chances = count, patience
        elif chances > 0:  # none, but a full exchange gets another chance
            chances -= 1
        elif murty:  # the backup rule: only the last of them
            infeasible[: np.flatnonzero(infeasible)[-1]] = False
        else:
            return "cycling"
        rough &= count > _FEW * len(
            step.free
        )  # for good: rough and exact steps can undo each other
        if not is_last:
            step.exchange(infeasible)
    return "out of steps"
