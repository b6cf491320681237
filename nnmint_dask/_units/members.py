"""Lists the bottom series of an aggregate."""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._hierarchy.graph import SumGraph, group_by
from nnmint_dask._jit import kernel


class Parts(NamedTuple):
    """The graph read downwards: aggregate a is the sum of `series[start[a]:start[a + 1]]`."""

    start: Integers
    series: Integers
    waiting: Integers  # scratch


def parts_of(graph: SumGraph) -> Parts:
    part = np.repeat(np.arange(len(graph.start) - 1, dtype=np.uint32), np.diff(graph.start))
    start, series = group_by(graph.into, part, graph.n_aggregates)
    return Parts(start, series, np.empty(graph.n_aggregates, np.uint32))


@kernel
def list_members(parts: Parts, aggregate: int, found: Integers) -> int:
    """Write the aggregate's bottom series into `found`, and return their number."""
    start, series, waiting = parts
    waiting[0], n_waiting, count = aggregate, 1, 0
    while n_waiting:
        n_waiting -= 1
        whole = waiting[n_waiting]
        for e in range(start[whole], start[whole + 1]):
            if series[e] < len(waiting):
                waiting[n_waiting] = series[e]
                n_waiting += 1
            else:
                found[count] = series[e]
                count += 1
    return count
