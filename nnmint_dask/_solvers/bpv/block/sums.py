"""Products with C for a block: `_hierarchy/graph.py`, with a row of lanes for each value."""

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.block.lanes import Lanes, add_to, aligned, load, store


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
