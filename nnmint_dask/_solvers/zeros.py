"""Keeps forecasts of 0 at exactly 0 under `wls_forecast`, whose tiny variances leave dust."""

from dataclasses import replace

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.scope import Scope
from nnmint_dask._solvers.bounds import Bounds


def with_zeros_fixed(
    scope: Scope, base: Floats, bounds: Bounds, nonnegative: bool
) -> tuple[Floats, Bounds] | None:
    """Return one row with the zeros that its bounds allow fixed, if it has any."""
    first = scope.n_aggregates
    given = np.zeros(len(base), bool) if bounds.fixed is None else bounds.fixed
    must_move = given & (base != 0)
    if bounds.lower is not None:
        must_move |= bounds.lower > 0
        nonnegative &= not scope.total(bounds.lower < 0)
    if bounds.upper is not None:
        must_move |= bounds.upper < 0
    held = (base == 0) & ~must_move
    if not scope.total(held):
        return None
    if nonnegative:
        # Fixing the parts of an empty sum says the same as fixing the sum, and solves far faster.
        emptied = scope.spread_down(np.where(held[:first], 1.0, 0.0)) > 0
        if not scope.total(must_move[first:][emptied]):
            held = np.append(np.zeros(first, bool), held[first:] | emptied)
            base = np.where(held, 0.0, base)
    return base, replace(bounds, fixed=held | given)
