"""Products with A_F = D_a + C_F D_F C_Fᵀ, which is never formed."""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph, add_parts, add_wholes
from nnmint_dask._jit import kernel


class Links(NamedTuple):
    """The free bottom series, packed so that a product is one pass without branches.

    Most have one or two finest aggregates; the slot after the last aggregate fills a gap.
    """

    first: Integers
    second: Integers
    variance: Floats
    wide: Integers  # the series with more than two


@kernel
def allocate_links(n_bottom: int) -> Links:
    slots = n_bottom + 1
    return Links(
        np.empty(slots, np.uint32),
        np.empty(slots, np.uint32),
        np.empty(slots),
        np.empty(slots, np.uint32),
    )


@kernel
def pack(graph: SumGraph, variance: Floats, free: Flags, space: Links) -> Links:
    """Return the links of the `free` series, as views of `space`."""
    n_aggregates, into = graph.n_aggregates, graph.into
    start, own_variance = graph.start[n_aggregates:], variance[n_aggregates:]
    n_narrow, n_wide = np.uint64(0), np.uint64(0)
    for i in range(len(free)):
        count = start[i + 1] - start[i]
        if count > 2:
            space.wide[n_wide] = n_aggregates + i
            n_wide += np.uint64(free[i])
        elif count > 0:
            space.first[n_narrow] = into[start[i]]
            space.second[n_narrow] = into[start[i] + np.uint32(1)] if count == 2 else n_aggregates
            space.variance[n_narrow] = own_variance[i]
            n_narrow += np.uint64(free[i])
    return Links(
        space.first[:n_narrow],
        space.second[:n_narrow],
        space.variance[:n_narrow],
        space.wide[:n_wide],
    )


@kernel
def own_variances(graph: SumGraph, variance: Floats, links: Links) -> Floats:
    """Return, for each aggregate, the variance of the free bottom series linked directly to it."""
    own = np.zeros(graph.n_aggregates + 1)
    for k in range(len(links.first)):
        own[links.first[k]] += links.variance[k]
        own[links.second[k]] += links.variance[k]
    for series in links.wide:
        for e in range(graph.start[series], graph.start[series + 1]):
            own[graph.into[e]] += variance[series]
    return own[:-1]


@kernel
def inverse_diagonal(graph: SumGraph, variance: Floats, links: Links) -> Floats:
    diagonal = own_variances(graph, variance, links)
    add_parts(graph, diagonal)
    for a in range(len(diagonal)):
        diagonal[a] = 1.0 / (variance[a] + diagonal[a])
    return diagonal


@kernel
def multiply(
    graph: SumGraph, variance: Floats, links: Links, vector: Floats, above: Floats, out: Floats
) -> None:
    """Set `out` to A_F `vector`. It and the scratch array `above` have one slot to spare."""
    for a in range(len(vector)):
        above[a], out[a] = vector[a], 0.0
    above[len(vector)] = 0.0
    add_wholes(graph, above)

    # Neighbours add to the same aggregate and would wait for each other, so four lanes interleave.
    first, second, own_variance = links.first, links.second, links.variance
    lane = np.uint64(len(first) // 4)
    for k in range(lane):
        for j in (k, k + lane, k + lane + lane, k + lane + lane + lane):
            one, other = first[j], second[j]
            moved = own_variance[j] * (above[one] + above[other])
            out[one] += moved
            out[other] += moved
    for j in range(4 * (len(first) // 4), len(first)):
        moved = own_variance[j] * (above[first[j]] + above[second[j]])
        out[first[j]] += moved
        out[second[j]] += moved
    for series in links.wide:
        moved = 0.0
        for e in range(graph.start[series], graph.start[series + 1]):
            moved += above[graph.into[e]]
        for e in range(graph.start[series], graph.start[series + 1]):
            out[graph.into[e]] += variance[series] * moved

    add_parts(graph, out)
    for a in range(len(vector)):
        out[a] += variance[a] * vector[a]
