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
from nnmint_dask._solvers.bounds import Bounds, default_bounds, fill_bounds
from nnmint_dask._solvers.methods import add_up_finite, nonnegative, put_at_bounds
from nnmint_dask._solvers.problem import Problem
from nnmint_dask._solvers.system import System
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._weights.covariance import Covariance
from nnmint_dask._weights.forecast import wls_forecast

_UNMOVED = 1e-12  # a relative move that is only the rounding of a class's sum
_DUST = 1e5  # a zero that moves by fewer of its variances was only pulled along
_NO_SIZE = 1e-200  # no float holds the factor by which a smaller class may have to grow


class _Classes(NamedTuple):
    """The hierarchy of the sums that are reached, over the classes."""

    structure: Structure
    series: Integers  # the sum, or a bottom series of the class, behind each of its series
    members: Integers  # the bottom series that may move
    number: Integers  # of each member's class
    n_members: Floats


def move_to_plan(
    system: System,
    forecasts: Floats,
    bounds: Bounds,
    series: Integers,
    targets: Floats,
    options: SolverOptions,
) -> float:
    """Turn one problem's reconciled `forecasts` into its plan, and return the optimality."""
    graph, first = system.graph, system.n_aggregates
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
    is_alone = is_reached | (box.lower != 0) | (box.upper < np.inf)
    version = np.packbits([is_reached, is_alone]).tobytes()  # most horizons have the same
    classes = system.shared("classes", lambda: _classes(graph, is_reached, is_alone), version)
    sizes = _sizes(forecasts[first:], classes.members, classes.number, len(classes.n_members))
    lower, upper = box.lower[classes.series], box.upper[classes.series]
    values, optimality = _solve(classes, sizes, lower, upper, options)

    is_even = (classes.n_members == 1) | (sizes < _NO_SIZE)
    factor = np.divide(values, sizes, out=np.zeros(len(values)), where=~is_even)
    share = np.where(is_even, values / classes.n_members, 0.0)
    is_still = np.abs(values - sizes) <= _UNMOVED * np.abs(sizes)
    is_still &= (lower < upper)[classes.structure.n_aggregates :]
    factor[is_still], share[is_still] = 1.0, 0.0
    before = forecasts[:first].copy()
    is_moved = _move(graph, forecasts[first:], classes.members, classes.number, factor, share) > 0
    add_up_finite(system.structure, forecasts)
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
    if len(huge := series[np.isinf(targets)]):
        raise SeriesFault("An override makes a forecast infinite", "Correct it.", huge)
    within = np.clip(targets, *own.around(forecasts)) + 0.0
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


def _classes(graph: SumGraph, is_reached: Flags, is_alone: Flags) -> _Classes:
    from scipy import sparse

    first, sums = graph.n_aggregates, np.flatnonzero(is_reached[: graph.n_aggregates])
    members, marks = _marks(graph, is_reached, is_alone)
    number, count = (index := Index()).add(marks), len(index)
    examples = first + members[first_rows(number, count)]
    start, above = ancestors_of(graph, examples)
    summing = sparse.csc_array((np.ones(len(above)), above, start), (first, count))
    summing = sparse.vstack([summing.tocsr()[sums], sparse.eye_array(count, format="csr")])
    # The classes keep their order.
    structure, order = structure_from_matrix(summing, len(sums) + np.arange(count))
    n_members = np.bincount(number, minlength=count).astype(float)
    return _Classes(structure, np.append(sums, examples)[order], members, number, n_members)


@kernel
def _marks(graph: SumGraph, is_reached: Flags, is_alone: Flags) -> tuple[Integers, Hashes]:
    """Return the bottom series that may move, each with a hash of the reached sums above it."""
    first, start, into = graph.n_aggregates, graph.start, graph.into
    above = np.zeros(first, np.uint64)
    for a in range(first - 1, -1, -1):
        if is_reached[a]:
            above[a] = mix(np.uint64(a + 1))
        for e in range(start[a], start[a + 1]):
            above[a] += above[into[e]]
    n_bottom, count = len(is_reached) - first, 0
    members, marks = np.empty(n_bottom, np.uint32), np.empty((n_bottom, 2), np.uint64)
    for i in range(first, len(is_reached)):
        mark = np.uint64(0)
        for e in range(start[i], start[i + 1]):
            mark += above[into[e]]
        if mark or is_reached[i]:
            own = np.uint64(i + 1 if is_alone[i] else 0)
            members[count], marks[count, 0], marks[count, 1] = i - first, mark + mix(own), own
            count += 1
    return members[:count], marks[:count]


@kernel
def _sizes(bottom: Floats, members: Integers, number: Integers, count: int) -> Floats:
    sizes = np.zeros(count)
    for k in range(len(members)):
        sizes[number[k]] += bottom[members[k]]
    return sizes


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
    classes: _Classes, sizes: Floats, lower: Floats, upper: Floats, options: SolverOptions
) -> tuple[Floats, float]:
    """Return each class's sum in the plan, and the optimality."""
    structure, first = classes.structure, classes.structure.n_aggregates
    base = np.append(np.full(first, np.nan), sizes)
    variance, is_zero = wls_forecast(structure, base).variance, base == 0
    # Zeros share equally, so a class of them counts by its members.
    variance[is_zero] *= classes.n_members[sizes == 0] / classes.n_members.max(initial=1)
    np.copyto(variance[:first], structure.sum_up(variance[first:]), where=structure.sizes > 0)
    np.copyto(base[:first], lower[:first], where=lower[:first] == upper[:first])
    system = System(structure, Covariance(variance))

    def keeping(zeros: Flags) -> tuple[Floats, float]:
        bounds = Bounds(zeros & (lower <= 0) & (upper >= 0), lower, upper)
        solved = nonnegative(Problem(system, base[None], bounds[None]), options)
        return solved.forecasts[0, first:], float(solved.optimality[0])

    # Zeros that are free gather dust, and solve slowly. Free those of a sum that is short without.
    is_short = structure.sum_up(np.where(sizes == 0, 0.0, upper[first:])) < lower[:first]
    is_needed = structure.spread_down(is_short.astype(float)) > 0
    with suppress(SeriesFault):
        return keeping(is_zero & np.append(np.zeros(first, bool), ~is_needed))
    try:
        values, optimality = keeping(np.zeros_like(is_zero))
    except SeriesFault as fault:
        fault.series = classes.series[np.asarray(fault.series, int)]
        raise
    dust = _DUST * variance * np.abs(sizes).max(initial=0.0)
    with suppress(SeriesFault):
        return keeping(is_zero & (np.abs(np.append(base[:first], values)) < dust))
    return values, optimality
