"""Keeps forecasts of 0 at exactly 0 under `wls_forecast`, whose tiny variances leave dust."""

from dataclasses import replace

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.graph import spread_down
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._solvers.bounds import Bounds


def with_zeros_fixed(
    structure: Structure, base: Floats, bounds: Bounds, nonnegative: bool
) -> tuple[Floats, Bounds] | None:
    """Return one row with the zeros that its bounds allow fixed, if it has any."""
    first = structure.n_aggregates
    given = np.zeros(len(base), bool) if bounds.fixed is None else bounds.fixed
    must_move = given & (base != 0)
    if bounds.lower is not None:
        must_move |= bounds.lower > 0
        nonnegative &= not (bounds.lower < 0).any()
    if bounds.upper is not None:
        must_move |= bounds.upper < 0
    held = (base == 0) & ~must_move
    if not held.any():
        return None
    if nonnegative:
        # Fixing the parts of an empty sum says the same as fixing the sum, and solves far faster.
        emptied = spread_down(structure.graph, np.where(held[:first], 1.0, 0.0)) > 0
        if not must_move[first:][emptied].any():
            held = np.append(np.zeros(first, bool), held[first:] | emptied)
            base = np.where(held, 0.0, base)
    return base, replace(bounds, fixed=held | given)
