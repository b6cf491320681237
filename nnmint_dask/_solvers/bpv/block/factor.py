"""Products of a block with U, for W = D + UUᵀ. They are as quick as BLAS on so few columns."""

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.block.lanes import aligned, like, load, multiply_add, store, where
from nnmint_dask._solvers.bpv.block.sums import add_compensated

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
            pull = like(u, 0.0)
            for e in range(graph.start[i], graph.start[i + 1]):
                pull -= load(above, graph.into[e])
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
