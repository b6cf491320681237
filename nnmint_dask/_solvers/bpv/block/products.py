"""Products of a block with C, as in `_hierarchy/graph.py`, and with the U of W = D + UUᵀ.

On so few columns, BLAS takes 1.4 to 1.9 times as long as `shift`.
"""

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.block.lanes import (
    Lanes,
    add_to,
    aligned,
    like,
    load,
    multiply_add,
    store,
    where,
)


@kernel
def with_wholes(graph: SumGraph, values: Floats, above: Floats) -> None:
    """Set `above` to each aggregate's value plus those above it, and its spare row to 0."""
    start, into = graph.start, graph.into
    for a in range(graph.n_aggregates - 1, -1, -1):
        total = load(values, a)
        for e in range(start[a], start[a + 1]):
            total += load(above, into[e])
        store(above, a, total)
    store(above, graph.n_aggregates, 0.0)


@kernel
def pull_on(graph: SumGraph, above: Floats, series: int) -> Lanes:
    """Return a bottom series' entry of Cᵀu, given the `above` of u."""
    total = like(above, 0.0)
    for e in range(graph.start[series], graph.start[series + 1]):
        total += load(above, graph.into[e])
    return total


@kernel
def add_compensated(sums: Floats, lost: Floats, row: int, value: Lanes) -> None:
    """Add `value` to a row of `sums`, and its rounding error to that of `lost` (Knuth)."""
    before = load(sums, row)
    total = before + value
    from_value = total - before
    store(sums, row, total)
    add_to(lost, row, (before - (total - from_value)) + (value - from_value))


@kernel
def complete_sums(graph: SumGraph, sums: Floats, lost: Floats) -> None:
    """Finish compensated `sums`, which so far hold only each aggregate's own bottom series."""
    start, into = graph.start, graph.into
    for a in range(graph.n_aggregates):
        for e in range(start[a], start[a + 1]):
            add_compensated(sums, lost, into[e], load(sums, a))
            add_to(lost, into[e], load(lost, a))
        add_to(sums, a, load(lost, a))


def add_up(graph: SumGraph, block: Floats) -> None:
    """Set the aggregates of a block to the compensated sums of its bottom series."""
    _add_up(graph, block, aligned(graph.n_aggregates))


@kernel
def _add_up(graph: SumGraph, block: Floats, lost: Floats) -> None:
    start, into = graph.start, graph.into
    for a in range(graph.n_aggregates):
        store(block, a, 0.0)
        store(lost, a, 0.0)
    for i in range(graph.n_aggregates, len(block)):
        for e in range(start[i], start[i + 1]):
            add_compensated(block, lost, into[e], load(block, i))
    complete_sums(graph, block, lost)


SUMMED_AT_ONCE = 32  # terms of Uᵀμ that are added without compensation


@kernel
def shift(base: Floats, factor: Floats, z: Floats, shifted: Floats) -> None:
    """Set `shifted` to `base` − U z.

    Two series go at a time, so that the additions overlap. More would not fit AVX2's registers.
    """
    last = len(base) - 1
    for i in range(0, len(base), 2):
        j = min(i + 1, last)
        a = b = like(base, 0.0)
        for t in range(len(z)):
            own = load(z, t)
            a, b = multiply_add(factor[i, t], own, a), multiply_add(factor[j, t], own, b)
        a, b = load(base, i) - a, load(base, j) - b
        store(shifted, i, a)
        store(shifted, j, b)


def factor_residual(
    graph: SumGraph,
    variance: Floats,
    factor: Floats,
    shifted: Floats,
    multipliers: tuple[Floats, Floats, Floats],
    free: Integers,
) -> Floats:
    """Return z + Uᵀμ. `multipliers` are z, u, and u with the aggregates above added."""
    z, u, above = multipliers
    sums, lost, mu = z.copy(), 0.0 * z, aligned(SUMMED_AT_ONCE)
    _add_products(graph, variance, factor, (shifted, u, above, free), mu, sums, lost)
    return sums + lost


@kernel
def _add_products(
    graph: SumGraph,
    variance: Floats,
    factor: Floats,
    state: tuple[Floats, Floats, Floats, Integers],
    mu: Floats,
    sums: Floats,
    lost: Floats,
) -> None:
    (shifted, u, above, free), n_aggregates, last = state, graph.n_aggregates, len(sums) - 1
    for first in range(0, len(shifted), SUMMED_AT_ONCE):
        rows = factor[first : first + SUMMED_AT_ONCE]
        for i in range(first, first + len(rows)):
            if i < n_aggregates:
                store(mu, i - first, load(u, i))
                continue
            pull = 0.0 - pull_on(graph, above, i)
            held = load(shifted, i) * (-1.0 / variance[i])
            store(mu, i - first, where(free[i - n_aggregates], pull, held))
        for t in range(0, len(sums), 4):
            j, k, m = min(t + 1, last), min(t + 2, last), min(t + 3, last)
            a = b = c = d = like(u, 0.0)
            for i in range(len(rows)):
                own = load(mu, i)
                a, b = multiply_add(rows[i, t], own, a), multiply_add(rows[i, j], own, b)
                c, d = multiply_add(rows[i, k], own, c), multiply_add(rows[i, m], own, d)
            add_compensated(sums, lost, t, a)
            if j > t:
                add_compensated(sums, lost, j, b)
            if k > j:
                add_compensated(sums, lost, k, c)
            if m > k:
                add_compensated(sums, lost, m, d)
