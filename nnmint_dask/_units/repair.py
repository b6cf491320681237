"""Brings series back within their limits, by changing which way some bottom series are rounded.

Turning one bottom series may push other aggregates past their limits, and turning another may bring
those back. The search follows such paths depth first, as for an augmenting path in a flow. With
three crossed levels the problem is NP-hard, so the search may fail, and its effort is bounded.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph, list_ancestors
from nnmint_dask._jit import kernel
from nnmint_dask._units.members import Parts, list_members

_DEPTH = 64
_BRANCHES = 6  # tried at each step of a path
_STEPS = 400  # of one search
_LEAST_EFFORT = 2_000_000


class Rounding(NamedTuple):
    """Arrays by series. Each bottom series must stay within 1 of its forecast."""

    forecasts: Floats
    units: Integers
    low: Floats
    high: Floats


@kernel
def repair(graph: SumGraph, parts: Parts, rounding: Rounding, patience: int) -> None:
    """Change `units`, so that some series are nearer their limits and none is further.

    Searches that fail may look at `patience` bottom series for each series.
    """
    _, units, low, high = rounding
    # What no path may pass: the limits or, for a series beyond them, where it is.
    held = Rounding(rounding.forecasts, units, np.minimum(low, units), np.maximum(high, units))
    members, above = np.empty((2, len(units)), np.uint32)
    effort = _LEAST_EFFORT + patience * len(units)
    for series in range(len(units)):
        while effort > 0 and not low[series] <= units[series] <= high[series]:
            before = units[series]
            limits, step = (held.high, -1) if before > high[series] else (held.low, 1)
            limits[series] = before + step
            path, spent = _search(graph, parts, held, series, members, above)
            if len(path) == 0:
                limits[series] = before
                effort -= spent
                break
            for turned in path:
                above[0] = turned
                for changed in above[: 1 + list_ancestors(graph, turned, above[1:])]:
                    held.low[changed] = min(low[changed], units[changed])
                    held.high[changed] = max(high[changed], units[changed])


@kernel
def _search(
    graph: SumGraph, parts: Parts, held: Rounding, series: int, members: Integers, above: Integers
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
        spent += _choose(graph, held, broken, members[:count], path[:depth], options[depth], above)
        while tried[depth] == _BRANCHES or options[depth, tried[depth]] < 0:
            if depth == 0:
                return path[:0], spent
            depth -= 1
            _turn(graph, held, path[depth], above)
        path[depth] = options[depth, tried[depth]]
        tried[depth] += 1
        _turn(graph, held, path[depth], above)
        depth += 1
        broken = _finest_broken(graph, held, path[:depth], above)
        if broken < 0:
            return path[:depth], spent
        if depth == _DEPTH - 1:
            break
    for turned in path[:depth]:
        _turn(graph, held, turned, above)
    return path[:0], spent


@kernel
def _choose(
    graph: SumGraph,
    held: Rounding,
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
    for series in members:
        value = units[series] + step
        if not (abs(value - forecasts[series]) < 1 - 1e-9 and low[series] <= value <= high[series]):
            continue
        cost = 2.0 * step * (units[series] - forecasts[series])
        for turned in path:
            cost += np.inf if turned == series else 0.0
        for whole in above[: list_ancestors(graph, series, above)]:
            now, then = units[whole], units[whole] + step
            worse = max(low[whole] - then, then - high[whole], 0.0)
            worse -= max(low[whole] - now, now - high[whole], 0.0)
            cost += 1000 * worse + 2 * step * (now - forecasts[whole])
        place = len(best)
        while place and cost < costs[place - 1]:
            place -= 1
            if place + 1 < len(best):
                best[place + 1], costs[place + 1] = best[place], costs[place]
            best[place], costs[place] = series, cost
        looks += 1
    return looks + len(members) // 16


@kernel
def _turn(graph: SumGraph, held: Rounding, series: int, above: Integers) -> None:
    step = -1 if held.units[series] > held.forecasts[series] else 1
    held.units[series] += step
    for whole in above[: list_ancestors(graph, series, above)]:
        held.units[whole] += step


@kernel
def _finest_broken(graph: SumGraph, held: Rounding, path: Integers, above: Integers) -> int:
    """Return the first aggregate that is past its limits, or -1. Each follows its own parts."""
    first = graph.n_aggregates
    for series in path:
        for whole in above[: list_ancestors(graph, series, above)]:
            if not held.low[whole] <= held.units[whole] <= held.high[whole]:
                first = min(first, int(whole))
    return first if first < graph.n_aggregates else -1
