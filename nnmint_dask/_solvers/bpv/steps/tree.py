"""Exact BPV steps on a tree with diagonal W: one sweep up and one down."""

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._jit import kernel


@kernel
def sweep(
    parents: Integers, variance: Floats, base: Floats, below: Floats, pull: Floats, u: Floats
) -> None:
    """Solve for the multipliers `u`, and their sums from the root down, `pull`.

    `below` holds the sum and variance of each aggregate's own free bottom series, and is left
    zero. It and `pull` have one more row, which stands above the roots.
    """
    for a in range(len(u)):
        total, spread = below[a, 0], below[a, 1]
        weight = 1.0 / (variance[a] + spread)
        below[a, 0] = (total - base[a]) * weight
        below[parents[a], 0] += (variance[a] * total + spread * base[a]) * weight
        below[parents[a], 1] += variance[a] * spread * weight
    pull[len(u)] = 0.0
    for step in range(len(u)):
        node = np.uint64(len(u) - 1 - step)
        gap, spread = below[node, 0], below[node, 1]
        inherited = pull[parents[node]] * (1.0 / (variance[node] + spread))
        u[node] = gap - spread * inherited
        pull[node] = gap + variance[node] * inherited
        below[node, 0] = below[node, 1] = 0.0


@kernel
def solve_tree(parents: Integers, variance: Floats, own_variance: Floats, right: Floats) -> Floats:
    """Return A_F⁻¹ `right`, given the variance of each aggregate's own free bottom series."""
    below = np.zeros((len(right) + 1, 2))
    base, u = np.empty(len(right)), np.empty(len(right))
    for a in range(len(right)):
        below[a, 1], base[a] = own_variance[a], -right[a]
    sweep(parents, variance, base, below, np.empty(len(right) + 1), u)
    return u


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
