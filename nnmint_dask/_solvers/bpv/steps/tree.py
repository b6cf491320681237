"""Exact BPV steps on a tree with diagonal W: one sweep up and one down."""

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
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


@kernel
def tree_weights(parents: Integers, variance: Floats, own_variance: Floats) -> Floats:
    """Return w in A_F⁻¹ = Mᵀ diag(w) M, and in a second row the share that M passes to a parent."""
    spreads, weights = np.zeros(len(own_variance) + 1), np.empty((2, len(own_variance)))
    for a in range(len(own_variance)):
        spread = spreads[a] + own_variance[a]
        weight = 1.0 / (variance[a] + spread)
        weights[0, a], weights[1, a] = weight, spread * weight
        spreads[parents[a]] += variance[a] * spread * weight
    return weights


@kernel
def eliminate(parents: Integers, variance: Floats, weights: Floats, right: Floats) -> Floats:
    """Return M `right`: the sweep up."""
    swept = np.zeros(len(right) + 1)
    for a in range(len(right)):
        swept[parents[a]] += variance[a] * weights[0, a] * swept[a] - weights[1, a] * right[a]
        swept[a] += right[a]
    return swept[:-1]


@kernel
def substitute(parents: Integers, variance: Floats, weights: Floats, swept: Floats) -> Floats:
    """Return Mᵀ diag(w) `swept`: the sweep down."""
    pull, u = np.zeros(len(swept) + 1), np.empty(len(swept))
    for a in range(len(swept) - 1, -1, -1):
        own, inherited = weights[0, a] * swept[a], pull[parents[a]]
        u[a] = own - weights[1, a] * inherited
        pull[a] = own + variance[a] * weights[0, a] * inherited
    return u


@kernel
def eliminate_factor(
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
            whole, part, own, kept = out[parents[a]], out[a], factor[a], variance[a] * weights[0, a]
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
