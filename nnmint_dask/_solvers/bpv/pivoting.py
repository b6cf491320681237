"""Block principal pivoting where W is not diagonal, or float64 is not enough.

This is the method of `algorithm.py`, for steps that keep their own state. Where full exchanges
cycle, it gives up so that its caller can guard the steps, or follows the paper's backup rule.
"""

from typing import Literal, Protocol

import numpy as np

from nnmint_dask._arrays import Flags

PATIENCE = 3  # the paper's p̄: full exchanges allowed in a row without progress
_FEW = 1e-5  # the share of infeasible series below which steps become exact


class FreeSet(Protocol):
    """A free set F and its complement G, with the linear problem on them."""

    free: Flags  # F
    count: int  # the solves so far

    def solve(self, rough: bool) -> None:
        """Find b on F and g on G."""

    def infeasible(self) -> Flags:
        """Return the series of F with b < 0, and those of G with g < 0."""

    def exchange(self, series: Flags) -> None:
        """Move these series from F to G, or from G to F."""


def block_principal_pivoting(
    step: FreeSet,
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
        # For good, since rough and exact steps can undo each other.
        rough &= count > _FEW * len(step.free)
        if not is_last:
            step.exchange(infeasible)
    return "out of steps"
