"""The plan nearest to the reconciled forecasts b̃ that meets some targets, and the bounds.

It minimises Σ (b − b̃)² / |b̃|. So the bottom series that no target or bound tells apart, which are
a *class*, move in proportion, and the solver gets one series for each class.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._errors import SeriesFault
from nnmint_dask._hashing import mix
from nnmint_dask._hierarchy.graph import SumGraph, add_parts, ancestors_of, spread_down, sum_up
from nnmint_dask._hierarchy.matrix import structure_from_matrix
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bounds import Bounds, SeriesBounds, default_bounds, fill_bounds
from nnmint_dask._solvers.methods import Reconciled, add_up_finite, keeping_zeros, put_at_bounds
from nnmint_dask._solvers.problem import Problem
from nnmint_dask._solvers.system import System
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._weights.covariance import Covariance
from nnmint_dask._weights.forecast import wls_forecast

_UNMOVED = 1e-12  # a relative move that is only the rounding of a class's sum
_DUST = 1e5  # a zero that moves by fewer of its variances was only pulled along
_NO_SIZE = 1e-200  # no float holds the factor by which a smaller class may have to grow


class _Classes(NamedTuple):
    members: Integers  # the bottom series that may move
    number: Integers  # of each member's class
    first: Integers  # a bottom series of each class
    n_members: Integers
    size: Floats  # the sum of its forecasts


def move_to_plan(
    structure: Structure,
    forecasts: Floats,
    bounds: Bounds,
    series: Integers,
    targets: Floats,
    options: SolverOptions,
) -> float:
    """Turn one problem's reconciled `forecasts` into its plan, and return the optimality."""
    graph, first = structure.graph, structure.n_aggregates
    if not len(series) and forecasts.min(initial=0.0) >= 0:
        return 0.0
    options = SolverOptions(tolerance=options.tolerance, max_iterations=options.max_iterations)
    targets = _within_bounds(series, targets, forecasts, bounds, options.effective_tolerance)
    box = fill_bounds(graph, forecasts, bounds) or default_bounds(len(forecasts), first, True)
    box.lower[series] = box.upper[series] = targets
    is_reached = forecasts < box.lower  # as some methods leave negative forecasts
    is_reached[series] = True
    _reach_through_bounds(graph, is_reached, box.bounded)
    if not is_reached.any():
        return 0.0
    classes = _classes(graph, forecasts[first:], is_reached, box)
    values, optimality = _solve(graph, np.flatnonzero(is_reached[:first]), classes, box, options)

    is_even = (classes.n_members == 1) | (classes.size < _NO_SIZE)
    factor = np.divide(values, classes.size, out=np.zeros(len(values)), where=~is_even)
    share = np.where(is_even, values / classes.n_members, 0.0)
    is_still = np.abs(values - classes.size) <= _UNMOVED * np.abs(classes.size)
    is_still &= box.lower[first + classes.first] < box.upper[first + classes.first]
    factor[is_still], share[is_still] = 1.0, 0.0
    before = forecasts[:first].copy()
    is_moved = _move(graph, forecasts[first:], classes.members, classes.number, factor, share) > 0
    add_up_finite(structure, forecasts)
    put_at_bounds(forecasts, forecasts, replace(bounds, fixed=None), first)
    if bounds.fixed is not None:
        is_moved &= ~bounds.fixed[:first]
    np.copyto(forecasts[:first], before, where=~is_moved)
    forecasts[series] = targets
    return optimality


def _within_bounds(
    series: Integers, targets: Floats, forecasts: Floats, bounds: Bounds, tolerance: float
) -> Floats:
    """Refuse a target beyond its own row's bounds. Taking 5 from 4.9999999999 leaves 0."""
    own, forecasts = bounds[series], forecasts[series]
    lower, upper = np.zeros(len(series)), np.full(len(series), np.inf)
    for bound, given in ((lower, own.lower), (upper, own.upper)):
        if given is not None:
            np.copyto(bound, given, where=~np.isnan(given))
        if own.fixed is not None:
            np.copyto(bound, forecasts, where=own.fixed)
    if len(huge := series[np.isinf(targets)]):
        raise SeriesFault("An override makes a forecast infinite", "Correct it.", huge)
    within = np.clip(targets, lower, upper) + 0.0
    for k in np.flatnonzero(np.abs(within - targets) > tolerance * np.abs(forecasts))[:1]:
        is_fixed = own.fixed is not None and own.fixed[k]
        side = "fixed at" if is_fixed else "at least" if targets[k] < within[k] else "at most"
        what = f"An override passes a bound by {abs(within[k] - targets[k]):.6g}"
        fault = SeriesFault(what, "Change the override, or the bound.", series[[k]])
        fault.notes = [f"{targets[k]:.15g}, but the row is {side} {within[k]:.15g}"]
        raise fault
    return np.asarray(within)


def _reach_through_bounds(graph: SumGraph, is_reached: Flags, is_bounded: Flags) -> None:
    """Add the bounded sums that share a series with what is reached. No others can move."""
    sums, bottom = np.split(is_reached, [graph.n_aggregates])
    while (waiting := is_bounded & ~sums).any():
        waiting &= sum_up(graph, bottom + spread_down(graph, sums.astype(float))) > 0
        if not waiting.any():
            break
        sums |= waiting


def _classes(graph: SumGraph, bottom: Floats, is_reached: Flags, box: SeriesBounds) -> _Classes:
    members, marks = _marks(graph, bottom, is_reached, box.lower, box.upper)
    number = (index := Index()).add(marks)
    first = members[first_rows(number, len(index))]
    return _Classes(members, number, first, *_sizes(bottom, members, number, len(index)))


@kernel
def _marks(
    graph: SumGraph, bottom: Floats, is_reached: Flags, lower: Floats, upper: Floats
) -> tuple[Integers, Hashes]:
    """Return the bottom series that may move, each with a mark that only its class shares.

    One word hashes the reached sums above it. The other sets zeros apart, and each bounded series.
    """
    first, start, into = graph.n_aggregates, graph.start, graph.into
    above = np.zeros(first, np.uint64)
    for a in range(first - 1, -1, -1):
        if is_reached[a]:
            above[a] = mix(np.uint64(a + 1))
        for e in range(start[a], start[a + 1]):
            above[a] += above[into[e]]
    members, marks = np.empty(len(bottom), np.uint32), np.empty((len(bottom), 2), np.uint64)
    count = 0
    for b in range(len(bottom)):
        i, mark = first + b, np.uint64(0)
        for e in range(start[i], start[i + 1]):
            mark += above[into[e]]
        if mark or is_reached[i]:
            is_alone = lower[i] != 0 or upper[i] < np.inf or bottom[b] < 0
            own = np.uint64(b + 2 if is_alone else bottom[b] == 0)
            members[count], marks[count, 0], marks[count, 1] = b, mix(mark + mix(own)), own
            count += 1
    return members[:count], marks[:count]


@kernel
def _sizes(bottom: Floats, members: Integers, number: Integers, n: int) -> tuple[Integers, Floats]:
    count, size = np.zeros(n, np.int64), np.zeros(n)
    for k in range(len(members)):
        count[number[k]] += 1
        size[number[k]] += bottom[members[k]]
    return count, size


@kernel
def _move(
    graph: SumGraph,
    bottom: Floats,
    members: Integers,
    number: Integers,
    factor: Floats,
    share: Floats,
) -> Floats:
    """Give each member its class's factor and share. Returns how many changed in each sum."""
    start, changed = graph.start[graph.n_aggregates :], np.zeros(graph.n_aggregates)
    for k in range(len(members)):
        b = members[k]
        value = bottom[b] * factor[number[k]] + share[number[k]]
        if value != bottom[b]:
            bottom[b] = value
            for e in range(start[b], start[b + 1]):
                changed[graph.into[e]] += 1
    add_parts(graph, changed)
    return changed


def _solve(
    graph: SumGraph, sums: Integers, classes: _Classes, box: SeriesBounds, options: SolverOptions
) -> tuple[Floats, float]:
    """Return each class's sum in the plan, and the optimality."""
    structure, order = _structure_of(graph, sums, classes)
    series = np.append(sums, graph.n_aggregates + classes.first)[order]
    first, lower, upper = len(sums), box.lower[series], box.upper[series]
    own = order[first:] - first
    base = np.append(np.full(first, np.nan), classes.size[own])
    variance, is_zero = wls_forecast(structure, base).variance, base == 0
    variance[is_zero] *= classes.n_members[own][is_zero[first:]] / classes.n_members.max(initial=1)
    np.copyto(variance[:first], structure.sum_up(variance[first:]), where=structure.sizes > 0)
    np.copyto(base[:first], lower[:first], where=lower[:first] == upper[:first])
    system, bounds = System(structure, Covariance(variance)), Bounds(lower=lower, upper=upper)

    def within(bounds: Bounds) -> Reconciled:
        return keeping_zeros(Problem(system, base[None], bounds[None]), options)

    try:
        solved = within(bounds)
    except SeriesFault as fault:
        fault.series = series[np.asarray(fault.series, int)]
        raise
    # Once some zeros have to move, all are free to, and the others gather dust.
    moves, deviation = np.abs(solved.forecasts[0]), variance * np.abs(classes.size).max(initial=0.0)
    if (is_dust := is_zero & (moves > 0) & (moves < _DUST * deviation)).any():
        with suppress(SeriesFault):
            solved = within(replace(bounds, fixed=is_dust))
    return solved.forecasts[0, first:][np.argsort(own)], float(solved.optimality[0])


def _structure_of(graph: SumGraph, sums: Integers, classes: _Classes) -> tuple[Structure, Integers]:
    """Return the hierarchy of these sums and classes, with the place of each of its series."""
    from scipy import sparse

    count = len(classes.first)
    start, above = ancestors_of(graph, graph.n_aggregates + classes.first)
    summing = sparse.csc_array((np.ones(len(above)), above, start), (graph.n_aggregates, count))
    summing = sparse.vstack([summing.tocsr()[sums], sparse.eye_array(count, format="csr")])
    return structure_from_matrix(summing, len(sums) + np.arange(count))
