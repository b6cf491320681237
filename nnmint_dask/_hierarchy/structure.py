"""A hierarchy in the solvers' own order of series, and how one is built from each node's parent."""

from typing import Any

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import (
    SumGraph,
    graph_from_edges,
    spread_down,
    sum_up,
    tree_parents,
)
from nnmint_dask._jit import kernel

MAX_SERIES = 200_000_000  # in one problem; keeps every index within 32 bits


class Structure:
    """The graph of sums and each aggregate's level. Aggregates of one level are disjoint."""

    # If it is part of a larger one, whose levels it keeps: that, and its series' places there.
    within: "tuple[Structure, Integers] | None" = None

    def __init__(self, graph: SumGraph, level: Integers) -> None:
        self.graph = graph
        self.level = level.astype(np.int32, copy=False)
        self.n_aggregates = graph.n_aggregates
        self.n_series = len(graph.start) - 1
        self.n_bottom = self.n_series - self.n_aggregates
        self.parents = tree_parents(graph)
        self.is_tree = len(self.parents) == self.n_series
        self.sizes: Floats = sum_up(graph, np.ones(self.n_bottom))

    @property
    def nbytes(self) -> int:
        return sum(a.nbytes for a in (*self.graph[1:], self.level, self.parents, self.sizes))

    def series_levels(self) -> Integers:
        """Return every series' level; the bottom is one more level."""
        if self.within is None:
            return self.with_bottom(self._given_levels)
        whole, places = self.within
        return whole.series_levels()[places]

    @property
    def _given_levels(self) -> Integers:
        """The aggregates' levels as the user knows them."""
        return self.level

    def with_bottom(self, level: Integers) -> Integers:
        """Extend the aggregates' levels to every series; the bottom is one more level."""
        return np.concatenate([level, np.full(self.n_bottom, level.max(initial=-1) + 1, np.int32)])

    def extents(self) -> Floats:
        """Return how much each series sums: its bottom series, and 1 if it has none."""
        return np.concatenate([np.maximum(self.sizes, 1), np.ones(self.n_bottom)])

    def sum_up(self, bottom: Floats) -> Floats:
        """Return C b."""
        return sum_up(self.graph, bottom)

    def spread_down(self, values: Floats) -> Floats:
        """Return Cᵀu."""
        return spread_down(self.graph, values)

    def aggregation_matrix(self) -> Any:
        """Return C as a SciPy array. It is several times the size of the graph."""
        everything = np.ones(self.n_aggregates, bool)
        return self._resolved_parts(everything)[:, self.n_aggregates :]

    def without(self, absent: Flags) -> "Structure":
        """Return the structure that is left when the aggregates marked `absent` are dropped."""
        kept = np.concatenate([~absent, np.ones(self.n_bottom, bool)])
        edges = self._resolved_parts(absent)[~absent][:, kept].tocoo()
        graph = graph_from_edges(edges.shape[0], edges.shape[1], edges.col, edges.row)
        return Structure(graph, self.level[~absent])

    def _resolved_parts(self, replaced: Flags) -> Any:
        """Return each aggregate's parts, with the `replaced` ones given by their own parts."""
        from scipy import sparse  # slow to import, and most runs never come here

        graph, shape = self.graph, (self.n_series, self.n_series)
        parts = sparse.csc_array((np.ones(len(graph.into)), graph.into, graph.start), shape).tocsr()
        gone = np.concatenate([replaced, np.zeros(self.n_bottom, bool)]).astype(float)
        substitute = sparse.diags_array(gone) @ parts + sparse.diags_array(1 - gone)
        substitute.eliminate_zeros()
        while gone[substitute.indices].any():
            substitute = substitute @ substitute  # doubles the depth resolved
        return parts[: self.n_aggregates] @ substitute


def structure_from_parents(parents: Integers, bottom: Integers) -> tuple[Structure, Integers]:
    """Return the structure and the node for each of its series. A root's parent is -1.

    The caller has ruled out cycles. Aggregates are put in order of depth, deepest first, and
    otherwise stay in the order given, so sweeps follow the memory order of a sorted input.
    """
    depth = _depths(parents.astype(np.int32, copy=False))
    is_aggregate = np.ones(len(parents), bool)
    is_aggregate[bottom] = False
    aggregates = np.flatnonzero(is_aggregate)
    aggregates = aggregates[np.argsort(-depth[aggregates], kind="stable")]
    nodes = np.concatenate([aggregates, bottom])
    position = np.empty(len(nodes), np.uint32)
    position[nodes] = np.arange(len(nodes), dtype=np.uint32)
    above = parents[nodes]
    part = np.flatnonzero(above >= 0)
    graph = graph_from_edges(len(aggregates), len(nodes), part, position[above[part]])
    return Structure(graph, depth[aggregates]), nodes


@kernel
def _depths(parents: Integers) -> Integers:
    depth = np.full(len(parents), -1, np.int32)
    for first in range(len(parents)):
        node, steps = first, 0
        while node >= 0 and depth[node] < 0:
            node = parents[node]
            steps += 1
        known = depth[node] if node >= 0 else -1
        node = first
        for below in range(steps, 0, -1):
            depth[node] = known + below
            node = parents[node]
    return depth
