"""Brings series back within their bounds, by changing which way some bottom series are rounded.

Turning one bottom series may push other aggregates past their bounds, and turning another may bring
those back. The search follows such paths depth first, as for an augmenting path in a flow. With
three crossed levels the problem is NP-hard, so the search may fail, and its effort is bounded.

A step chooses among all the members of an aggregate, which may be millions. Pricing each anew would
take quadratic time, so prices are kept in two parts. That of a member's small ancestors is updated
as they change. That of its large ones is the same for a whole class of members.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._hashing import mix
from nnmint_dask._hierarchy.graph import Parts, SumGraph, list_ancestors, list_members
from nnmint_dask._jit import kernel

_DEPTH = 64
_BRANCHES = 6  # tried at each step of a path
_STEPS = 400  # of one search
_LEAST_EFFORT = 2_000_000
_FEW = 256  # members, for which keeping prices does not pay
_SLOTS = 2**14  # for the prices of classes
_NOISE = 1e-6  # more than a kept price is off by


class Rounding(NamedTuple):
    """Arrays by series. Each bottom series must stay within 1 of its forecast."""

    forecasts: Floats
    units: Integers
    low: Floats
    high: Floats


class Prices(NamedTuple):
    """Arrays by series, which only rule members out: those that are chosen are priced anew."""

    is_small: Flags  # of aggregates
    # What a step down, and one up, costs a small aggregate; for a bottom series, with all of those
    # above it. NaN if it is not known, and infinite if the series cannot take that step.
    known: Floats
    classes: Hashes  # of a priced bottom series' large ancestors


@kernel
def repair(graph: SumGraph, parts: Parts, sizes: Floats, rounding: Rounding, patience: int) -> None:
    """Change `units`, so that some series are nearer their bounds and none is further.

    Searches that fail may look at `patience` bottom series for each series.
    """
    _, units, low, high = rounding
    # What no path may pass: the bounds or, for a series beyond them, where it is.
    held = Rounding(rounding.forecasts, units, np.minimum(low, units), np.maximum(high, units))
    members, above = np.empty((2, len(units)), np.uint32)
    is_small = sizes <= np.sqrt(len(units) - graph.n_aggregates)
    prices = Prices(is_small, np.full((2, len(units)), np.nan), np.zeros(len(units), np.uint64))
    effort = _LEAST_EFFORT + patience * len(units)
    for series in range(len(units)):
        while effort > 0 and not low[series] <= units[series] <= high[series]:
            before = units[series]
            bounds, step = (held.high, -1) if before > high[series] else (held.low, 1)
            bounds[series] = before + step
            _reprice(graph, parts, held, prices, series, members, above)
            path, spent = _search(graph, parts, held, prices, series, members, above)
            if len(path) == 0:
                bounds[series] = before
                _reprice(graph, parts, held, prices, series, members, above)
                effort -= spent
                break
            for turned in path:
                above[0] = turned
                for changed in above[: 1 + list_ancestors(graph, turned, above[1:])]:
                    held.low[changed] = min(low[changed], units[changed])
                    held.high[changed] = max(high[changed], units[changed])
                _reprice(graph, parts, held, prices, turned, members, above)


@kernel
def _search(
    graph: SumGraph,
    parts: Parts,
    held: Rounding,
    prices: Prices,
    series: int,
    members: Integers,
    above: Integers,
) -> tuple[Integers, int]:
    """Turn bottom series until all are within `held`, and return them, or none; and the effort."""
    path, tried = np.empty(_DEPTH, np.int64), np.zeros(_DEPTH, np.int64)
    options = np.empty((_DEPTH, _BRANCHES), np.int64)
    depth, spent, broken = 0, 0, series
    for _ in range(_STEPS):
        tried[depth] = 0
        count = 1
        if broken < graph.n_aggregates:
            count = list_members(parts, broken, members)
        else:
            members[0] = broken
        best = options[depth]
        spent += _choose(graph, held, prices, broken, members[:count], path[:depth], best, above)
        while tried[depth] == _BRANCHES or options[depth, tried[depth]] < 0:
            if depth == 0:
                return path[:0], spent
            depth -= 1
            _turn(graph, held, path[depth], above)
            _reprice(graph, parts, held, prices, path[depth], members, above)
        path[depth] = options[depth, tried[depth]]
        tried[depth] += 1
        _turn(graph, held, path[depth], above)
        _reprice(graph, parts, held, prices, path[depth], members, above)
        depth += 1
        broken = _finest_broken(graph, held, path[:depth], above)
        if broken < 0:
            return path[:depth], spent
        if depth == _DEPTH - 1:
            break
    for turned in path[:depth]:
        _turn(graph, held, turned, above)
        _reprice(graph, parts, held, prices, turned, members, above)
    return path[:0], spent


@kernel
def _choose(
    graph: SumGraph,
    held: Rounding,
    prices: Prices,
    broken: int,
    members: Integers,
    path: Integers,
    best: Integers,
    above: Integers,
) -> int:
    """Fill `best` with the members whose turning does most good, then -1. Return the effort."""
    forecasts, units, low, high = held
    step = -1 if units[broken] > high[broken] else 1
    best[:] = -1
    costs, looks = np.full(len(best), np.inf), 0
    is_small, known, classes = prices.is_small, prices.known[int(step > 0)], prices.classes
    is_many = len(members) > _FEW
    size = np.uint64(min(len(members), _SLOTS) if is_many else 0)
    seen, shared = np.zeros(size, np.uint64), np.full(size, np.nan)  # a hash table of classes
    for series in members:
        if is_many:
            slot = _slot(classes[series], size)
            is_dear = known[series] + shared[slot] > costs[-1] + _NOISE
            if (known[series] == np.inf) | (is_dear & (seen[slot] == classes[series])):
                looks += known[series] < np.inf
                continue
        value = units[series] + step
        if not (abs(value - forecasts[series]) < 1 - 1e-9 and low[series] <= value <= high[series]):
            known[series] = np.inf
            continue
        cost = 2.0 * step * (units[series] - forecasts[series])
        large, name = 0.0, np.uint64(0)
        for whole in above[: list_ancestors(graph, series, above)]:
            own = _cost(forecasts[whole], units[whole], low[whole], high[whole], step)
            cost += own
            if is_many and is_small[whole]:
                known[whole] = own
            elif is_many:
                large, name = large + own, name + mix(whole + np.uint64(1))
        if is_many:
            known[series], classes[series] = cost - large, name
            seen[_slot(name, size)], shared[_slot(name, size)] = name, large
        for turned in path:
            cost += np.inf if turned == series else 0.0
        place = len(best)
        while place and cost < costs[place - 1]:
            place -= 1
            if place + 1 < len(best):
                best[place + 1], costs[place + 1] = best[place], costs[place]
            best[place], costs[place] = series, cost
        looks += 1
    return looks + len(members) // 16


@kernel
def _slot(name: np.uint64, size: np.uint64) -> np.uint64:
    return (name >> np.uint64(32)) * size >> np.uint64(32)


@kernel
def _cost(forecast: float, now: int, low: float, high: float, step: int) -> float:
    """Return what a step does to an aggregate's squared error and, far more, to its bounds."""
    then = now + step
    worse = max(low - then, then - high, 0.0) - max(low - now, now - high, 0.0)
    return 1000 * worse + 2 * step * (now - forecast)


@kernel
def _reprice(
    graph: SumGraph,
    parts: Parts,
    held: Rounding,
    prices: Prices,
    series: int,
    members: Integers,
    above: Integers,
) -> None:
    """Follow a change in the units or bounds of a series and its ancestors."""
    (forecasts, units, low, high), known = held, prices.known
    above[0] = series
    for changed in above[: 1 + list_ancestors(graph, series, above[1:])]:
        if changed >= graph.n_aggregates:
            known[0, changed] = known[1, changed] = np.nan
        elif not (np.isnan(known[0, changed]) and np.isnan(known[1, changed])):
            now = forecasts[changed], units[changed], low[changed], high[changed]
            down, up = _cost(*now, -1) - known[0, changed], _cost(*now, 1) - known[1, changed]
            known[0, changed], known[1, changed] = _cost(*now, -1), _cost(*now, 1)
            for member in members[: list_members(parts, int(changed), members)]:
                known[0, member] += down
                known[1, member] += up


@kernel
def _turn(graph: SumGraph, held: Rounding, series: int, above: Integers) -> None:
    step = -1 if held.units[series] > held.forecasts[series] else 1
    held.units[series] += step
    for whole in above[: list_ancestors(graph, series, above)]:
        held.units[whole] += step


@kernel
def _finest_broken(graph: SumGraph, held: Rounding, path: Integers, above: Integers) -> int:
    """Return the first aggregate that is past its bounds, or -1. Each follows its own parts."""
    first = graph.n_aggregates
    for series in path:
        for whole in above[: list_ancestors(graph, series, above)]:
            if not held.low[whole] <= held.units[whole] <= held.high[whole]:
                first = min(first, int(whole))
    return first if first < graph.n_aggregates else -1
