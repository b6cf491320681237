"""The step on a tree, or on any forest: one sweep up and one down.

They are A_F⁻¹ = Mᵀ diag(w) M, where M is the sweep up. An aggregate's *spread* is the variance with
which its parts yield, and its w is 1 / (variance + spread). Arrays have a spare slot, which stands
above the roots.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.steps.equations import Equations, Step


@kernel
def sweep_up(
    parents: Integers, variance: Floats, linked: Floats, right: Floats
) -> tuple[Floats, Floats]:
    """Return the spreads, and M `right`."""
    spreads, swept = np.zeros(len(right) + 1), np.zeros(len(right) + 1)
    for a in range(len(right)):
        spread, below, parent = spreads[a] + linked[a], swept[a], parents[a]
        weight = 1.0 / (variance[a] + spread)
        kept = variance[a] * weight
        spreads[a], swept[a] = spread, below + right[a]
        spreads[parent] += kept * spread
        swept[parent] += kept * below - spread * weight * right[a]
    return spreads, swept


@kernel
def sweep_down(
    parents: Integers, variance: Floats, spreads: Floats, swept: Floats, u: Floats
) -> float:
    """Set `u` to Mᵀ diag(w) `swept`, and turn `swept` into u's sums from the root down.

    Returns u times the right-hand side. `u` may take the place of the spreads.
    """
    product = 0.0
    swept[-1] = 0.0
    for k in range(len(swept) - 1):
        a = np.uint64(len(swept) - 2 - k)
        spread, inherited = spreads[a], swept[parents[a]]
        weight = 1.0 / (variance[a] + spread)
        own = swept[a] * weight
        product += own * swept[a]
        u[a] = own - spread * weight * inherited
        swept[a] = own + variance[a] * weight * inherited
    return product


class Tree(NamedTuple):
    parents: Integers

    @kernel
    def solve(self, equations: Equations) -> Step:
        variance = equations.variance
        spreads, pull = sweep_up(self.parents, variance, equations.linked, equations.gap)
        change = spreads[:-1]
        slope = sweep_down(self.parents, variance, spreads, pull, change)
        return Step(change, pull, slope, slope, 0.0, 0)


@kernel
def whiten_tree(
    parents: Integers, variance: Floats, own_variance: Floats, v: Floats, y: Floats
) -> None:
    """Fill `y`, zero and with a spare row, so that YᵀY = Vᵀ A_F⁻¹ V. This is the sweep up alone."""
    spreads = np.zeros(len(y))
    for a in range(len(v)):
        spread, parent = spreads[a] + own_variance[a], parents[a]
        weight = 1.0 / (variance[a] + spread)
        spreads[parent] += variance[a] * spread * weight
        kept, passed, root = variance[a] * weight, spread * weight, np.sqrt(weight)
        for t in range(v.shape[1]):
            y[parent, t] += kept * y[a, t] - passed * v[a, t]
        for t in range(v.shape[1]):
            y[a, t] = (y[a, t] + v[a, t]) * root


@kernel
def sweep_factor(
    parents: Integers, variance: Floats, weights: Floats, factor: Floats, free: Flags, out: Floats
) -> None:
    """Set `out` to M V, where V = U_a − C_F U_F."""
    size, rank = out.shape
    for a in range(size):
        for t in range(rank):
            out[a, t] = factor[a, t]
    for i in range(size, len(factor)):
        if free[i - size] and parents[i] < size:
            whole, own = out[parents[i]], factor[i]
            for t in range(rank):
                whole[t] -= own[t]
    for a in range(size):
        if parents[a] < size:
            whole, part, own, kept = out[parents[a]], out[a], factor[a], variance[a] * weights[a]
            for t in range(rank):
                whole[t] += kept * part[t] - own[t]


@kernel
def carry_changes(
    parents: Integers,
    variance: Floats,
    weights: tuple[Floats, Floats],
    factor: Floats,
    series: Integers,
    n_leaving: int,
    changed: Integers,
    out: Floats,
) -> None:
    """Update M V in `out`, as the first of `series` leave F and the others enter it.

    `changed` are their aggregates in order, and `weights` are w before and after.
    """
    size, rank = out.shape
    for a in changed[::-1]:  # each is taken from its parent after that has been from its own
        if parents[a] < size:
            kept = variance[a] * weights[0][a]
            for t in range(rank):
                out[parents[a], t] -= kept * out[a, t]
    for k, i in enumerate(series):
        if parents[i] < size:
            sign = 1.0 if k < n_leaving else -1.0
            for t in range(rank):
                out[parents[i], t] += sign * factor[i, t]
    for a in changed:
        if parents[a] < size:
            kept = variance[a] * weights[1][a]
            for t in range(rank):
                out[parents[a], t] += kept * out[a, t]
