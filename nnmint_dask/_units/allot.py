"""Rounds each node of a chain up or down, so that every parent is the sum of its children.

Going up, each node learns what rounding it up rather than down costs it and all beneath it. Going
down, each family gives its parent's spare units to its cheapest members. In a tree no other such
rounding has less squared error. Crossing aggregates add their errors to the costs, and so families
then swap units among their members, in sweeps, while the squared error falls.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._jit import kernel
from nnmint_dask._units.chain import Chain

_NOISE = 1e-9  # a forecast this near a whole number is whole; 200 million of them add up to 0.2
_SWEEPS = 30
_LEAST_GAIN = 0.01  # of a sweep for each node, below which another is not worth its time


class Nodes(NamedTuple):
    down: Floats  # the value rounded down
    fraction: Floats  # what that leaves of the forecast
    cost: Floats  # of rounding up instead; infinite if it must not
    is_up: Flags
    spare: Integers  # by family: how many go up if the parent does not


@kernel
def round_along(chain: Chain, forecasts: Floats, penalties: Floats, units: Integers) -> None:
    """Write the units of the chain's series. `penalties`, if any, add to the costs of going up."""
    n_nodes, start = len(chain.series), chain.family_start
    scores, pool = np.empty(chain.widest), np.empty(chain.widest)
    down, fraction, cost = np.empty(n_nodes), np.empty(n_nodes), np.empty(n_nodes)
    spare = np.empty(len(chain.head), np.int64)
    nodes = Nodes(down, fraction, cost, np.zeros(n_nodes, np.bool_), spare)
    _price(chain, nodes, forecasts, penalties, pool)
    errors = np.zeros(len(forecasts) if len(chain.crossing) else 0)
    for wave in range(len(chain.wave_start) - 1):
        first, end = chain.wave_start[wave], chain.wave_start[wave + 1]
        is_crossed = chain.crossing_start[start[end]] > chain.crossing_start[start[first]]
        for sweep in range(_SWEEPS if is_crossed else 1):
            gain = _sweep(chain, nodes, first, end, sweep == 0, errors, scores, pool)
            if sweep and gain <= _LEAST_GAIN * (start[end] - start[first]):
                break
    for node in range(n_nodes):
        if chain.series[node] < len(units):
            units[chain.series[node]] = np.int64(down[node]) + nodes.is_up[node]


@kernel
def _price(chain: Chain, nodes: Nodes, forecasts: Floats, penalties: Floats, pool: Floats) -> None:
    down, fraction, cost, _, spare = nodes
    for node in range(len(down)):
        series = chain.series[node]
        if series < len(forecasts):
            down[node] = np.floor(forecasts[series] + _NOISE)
            fraction[node] = forecasts[series] - down[node]
            cost[node] = 1 - 2 * fraction[node] if fraction[node] > _NOISE else np.inf
            if len(penalties):
                cost[node] += penalties[series]
    for family in range(len(spare) - 1, 0, -1):
        least, rest, n_free, head = 0.0, 0.0, 0, chain.head[family]
        for node in range(chain.family_start[family], chain.family_start[family + 1]):
            least += down[node]
            rest += fraction[node]
            pool[n_free] = cost[node]
            n_free += cost[node] < np.inf
        if chain.series[head] == len(forecasts):
            whole = np.floor(rest + _NOISE)
            down[head], fraction[head] = least + whole, rest - whole
            cost[head] = 0.0 if fraction[head] > _NOISE else np.inf
        # A parent's forecast is the sum of its children's only to the solver's tolerance.
        count = min(max(down[head] - least, 0.0), n_free)
        if count == n_free or down[head] < least:
            cost[head] = np.inf
        fraction[head] += down[head] - (least + count)
        down[head], spare[family] = least + count, count
        if cost[head] < np.inf:
            cost[head] += _ranked(pool, n_free, spare[family])


@kernel
def _sweep(
    chain: Chain,
    nodes: Nodes,
    first_family: int,
    end_family: int,
    is_first: bool,
    errors: Floats,
    scores: Floats,
    pool: Floats,
) -> float:
    """Give each family its best rounding, given the others'. Return the fall in squared error.

    In `errors`, which are the crossing aggregates', a node counts as exact until its first sweep.
    """
    _, fraction, cost, is_up, spare = nodes
    start, crossing, gain = chain.crossing_start, chain.crossing, 0.0
    for family in range(first_family, end_family):
        first, end = chain.family_start[family], chain.family_start[family + 1]
        n_free = 0
        for node in range(first, end):
            score = cost[node]
            own = 1 - 2 * (fraction[node] if is_first else is_up[node])
            for e in range(start[node], start[node + 1]):
                score += 2 * errors[crossing[e]] + own
            scores[node - first] = pool[n_free] = score
            n_free += score < np.inf
        count = spare[family] + is_up[chain.head[family]] if family else 0
        if family == 0:  # the roots have no sum to meet
            bar = 0.0
        else:
            bar = _ranked(pool, n_free, count - 1) if count else -np.inf
            for k in range(end - first):
                count -= scores[k] < bar
        for node in range(first, end):
            score = scores[node - first]
            up = score < bar
            if score == bar and count > 0:
                up, count = True, count - 1
            if is_first or up != is_up[node]:
                change = up - (fraction[node] if is_first else is_up[node])
                gain -= 0.0 if is_first else change * score
                is_up[node] = up
                for e in range(start[node], start[node + 1]):
                    errors[crossing[e]] += change
    return gain


@kernel
def _ranked(pool: Floats, size: int, rank: int) -> float:
    """Return the value at `rank`, from 0, among the first `size` of `pool`, which is spoilt.

    This is quickselect without branches, which the processor could not predict.
    """
    state = 1
    while size > 1:
        state = state * 48271 % 2147483647
        pivot, below, equal = pool[state * size >> 31], 0, 0
        for k in range(size):
            below += pool[k] < pivot
            equal += pool[k] == pivot
        if below <= rank < below + equal:
            return float(pivot)
        is_below, kept = rank < below, 0
        for k in range(size):
            value = pool[kept] = pool[k]
            kept += value < pivot if is_below else value > pivot
        size, rank = kept, rank if is_below else rank - below - equal
    return float(pool[0])
