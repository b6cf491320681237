"""Values that are solved as exact zeros.

Forecasts of 0 are fixed under `wls_forecast`, whose tiny variances would leave dust. Fixed values
and bounds that are too small to count beside the largest forecast, such as a dying item's 1e-85,
become 0, since no number of rounds would bring a sum of live series to one of them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.graph import spread_down
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._weights.forecast import ORDINARY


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


DUST = 1e-14  # a forecast this small beside the largest is zero but for rounding
_NEGLIGIBLE = 1e-18  # the largest forecast's own rounding is a hundred times more


def negligible_beside(largest: Any) -> Any:
    """Return the size below which a bound is solved as 0. Both are in the user's units."""
    return _NEGLIGIBLE * np.minimum(largest, ORDINARY)


def without_negligible(
    base: Floats, bounds: Bounds, n_aggregates: int
) -> tuple[Floats, Bounds] | None:
    """Return one row with all of them at 0, or None if no aggregate has one."""
    if bounds.fixed is None and bounds.lower is None and bounds.upper is None:
        return None
    held = None if bounds.fixed is None else base[:n_aggregates][bounds.fixed[:n_aggregates]]
    given = [values for values in (held, bounds.lower, bounds.upper) if values is not None]
    sums = np.abs(np.concatenate([values[:n_aggregates] for values in given]))
    if not len(sums := sums[sums > 0]):
        return None
    threshold = negligible_beside(max(np.nanmax(base), -np.nanmin(base)))
    return None if sums.min() >= threshold else cleared_below(threshold, base, bounds)


def cleared_below(threshold: float, base: Floats, bounds: Bounds) -> tuple[Floats, Bounds]:
    def cleared(values: Floats | None) -> Floats | None:
        return None if values is None else np.where(np.abs(values) < threshold, 0.0, values)

    if bounds.fixed is not None:
        base = np.where(bounds.fixed & (np.abs(base) < threshold), 0.0, base)
    return base, replace(bounds, lower=cleared(bounds.lower), upper=cleared(bounds.upper))


def restore_bottom(forecasts: Floats, base: Floats, bounds: Bounds, n_aggregates: int) -> None:
    """Bring the bottom series of an answer for the cleared row back within their real bounds."""
    bottom, own = forecasts[n_aggregates:], bounds[n_aggregates:]
    for nearer, bound in ((np.fmax, own.lower), (np.fmin, own.upper)):
        if bound is not None:
            nearer(bottom, bound, out=bottom)
    if own.fixed is not None:
        np.copyto(bottom, base[n_aggregates:], where=own.fixed)
