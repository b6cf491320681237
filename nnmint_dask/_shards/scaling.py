"""Brings a value column's forecasts and bounds into the form in which they are solved.

The steps are those of one worker, with the whole problem's sizes in place of each shard's own.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._hierarchy.graph import graph_from_edges
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._shards.passes import Passes, Share, by_class
from nnmint_dask._shards.stored import StoredShard, load, save, value_arrays
from nnmint_dask._shards.weighing import Weights
from nnmint_dask._solvers.bounds import Bounds, SeriesBounds, default_bounds, fill_bounds
from nnmint_dask._solvers.coupled.coupling import ClassTotals, Coarse, Coupling
from nnmint_dask._solvers.coupled.shard import Scale, ScaledSide, scaled_side
from nnmint_dask._solvers.problem import exponent_for, reachable
from nnmint_dask._solvers.system import System
from nnmint_dask._solvers.zeros import cleared_below, negligible_beside, with_zeros_fixed
from nnmint_dask._weights.covariance import Covariance

Given = tuple[Floats, Bounds]


class Extremes(NamedTuple):
    """The sizes that decide a problem's units, and what is negligible in it."""

    forecast: float = 0.0  # the largest |ŷ|
    reachable: float = 0.0  # the same, as far as their own bounds let them go
    forced: float = 0.0  # the furthest from 0 that a bound keeps a series
    least_bound: float = math.inf  # of an aggregate, other than 0

    def joined(self, other: "Extremes") -> "Extremes":
        largest = np.maximum(self[:-1], other[:-1]).tolist()
        return Extremes(*largest, min(self.least_bound, other.least_bound))  # type: ignore[call-arg]


def extremes_of(structure: Structure | None, base: Floats, bounds: Bounds) -> Extremes:
    """The coupling rows have no `structure`. Raises if a series' own bounds leave it no value."""
    filled = fill_bounds((structure or _unrelated(len(base))).graph, base, bounds)
    largest = float(np.fmax.reduce(np.abs(base), initial=0.0))
    if filled is None:
        return Extremes(largest, largest)
    sums = np.abs([v[: structure.n_aggregates] if structure else v for v in filled[:2]])
    return Extremes(
        largest,
        np.abs(reachable(np.nan_to_num(base), filled)).max(initial=0.0),
        np.maximum(filled.lower, -filled.upper).max(initial=0.0),
        sums[sums > 0].min(initial=np.inf),
    )


class Scaling(NamedTuple):
    """What every shard does to one value column, and from which it restores its problem."""

    model: int
    weights: str  # the name of each shard's variances
    keeps_zeros: bool  # forecasts of 0 are fixed where their bounds allow
    negligible: float  # bounds below this are solved as 0
    scale: Scale

    @property
    def file(self) -> str:
        return f"scaled-{self.model}{'-zeros' * self.keeps_zeros}"

    def applied(self, structure: Structure, given: Given) -> Given:
        if self.keeps_zeros:
            given = with_zeros_fixed(structure, *given, given[1].nonnegative) or given
        if self.negligible:
            given = cleared_below(self.negligible, *given)
        if not (exponent := self.scale.exponent):
            return given
        with np.errstate(over="ignore"):  # such a bound is too far away to bind
            bounds = given[1].map(lambda v: v if v.dtype == bool else np.ldexp(v, -exponent))
        return np.ldexp(given[0], -exponent), bounds

    def side(self, stored: StoredShard, given: Given | None = None) -> ScaledSide:
        variance = load(stored.shard.path(self.weights))["variance"]
        system = System(stored.structure, Covariance(variance))
        return scaled_side(system, *given or stored.given(self.model, self.file), self.scale)


def scaling_for(model: int, weights: Weights, keeps_zeros: bool, extremes: Extremes) -> Scaling:
    exponent = exponent_for(max(extremes.forecast, extremes.forced))
    scale = Scale(exponent, math.ldexp(extremes.reachable, -exponent) or 1.0)
    negligible = float(negligible_beside(extremes.forecast))
    negligible *= bool(extremes.least_bound < negligible)
    return Scaling(model, weights.file, keeps_zeros, negligible, scale)


def couple(
    passes: Passes, coarse: Coarse, scaling: Scaling, given: Given, variance: Floats
) -> Coupling:
    """Have the shards store their problems, and return that of the coupling rows."""
    rows, pinned = _unrelated(len(variance)), ""
    base, bounds = scaling.applied(rows, given)
    is_empty = _filled(rows, base, bounds).upper == 0
    if bounds.nonnegative and is_empty.any():
        is_empty &= coarse.sum_up(*passes.reduce(_sum_floors, scaling)) == 0
        values = coarse.placed(1.0 * is_empty, 0.0, 0.0)[: coarse.structure.n_aggregates]
        pinned = passes.send(coarse.by_class(coarse.structure.spread_down(values)))
        # With all its series pinned, a row has nothing left to pull on.
        base = np.where(is_empty, np.nan, base)
        bounds = bounds.map(
            lambda v: v & ~is_empty if v.dtype == bool else np.where(is_empty, np.nan, v)
        )
    totals = ClassTotals(*passes.reduce(_scale_shard, scaling, pinned))
    return Coupling(coarse, base, variance, bounds, totals, scaling.scale)


def _unrelated(count: int) -> Structure:
    """Return a structure without sums, which will do for rules about single rows."""
    nothing = np.empty(0, np.uint32)
    return Structure(graph_from_edges(0, count, nothing, nothing), nothing)


def _filled(structure: Structure, base: Floats, bounds: Bounds) -> SeriesBounds:
    filled = fill_bounds(structure.graph, base, bounds)
    return filled or default_bounds(len(base), structure.n_aggregates, bounds.nonnegative)


def _sum_floors(stored: StoredShard, scaling: Scaling) -> list[Share]:
    structure = stored.structure
    bounds = _filled(structure, *scaling.applied(structure, stored.given(scaling.model)))
    return [by_class(stored, structure, np.abs(bounds.lower))]


def _scale_shard(stored: StoredShard, scaling: Scaling, pinned: str) -> list[Share]:
    """Store the forecasts and bounds if they change, and return its share of the `ClassTotals`."""
    structure, options, given = stored.structure, stored.shard.options, stored.given(scaling.model)
    base, bounds = scaling.applied(structure, given)
    has_bounds = bool(options.fixed or options.bound_columns or scaling.keeps_zeros)
    if has_bounds := has_bounds and bounds.nonnegative:
        is_pinned = stored.from_classes(pinned, structure) > 0 if pinned else False
        bounds = _pinned(structure, base, bounds, is_pinned)
    is_same = base is given[0] and bounds is given[1]
    save(stored.shard.path(scaling.file), {} if is_same else value_arrays(base, bounds))
    side = scaling.side(stored, (base, bounds))
    summed = [side.base, side.system.variance, *(side.all_bounds[:2] if has_bounds else ())]
    return [Share(side.size_sums(slice(None))), *(by_class(stored, structure, v) for v in summed)]


def _pinned(structure: Structure, base: Floats, bounds: Bounds, also: Flags | bool) -> Bounds:
    """Hold at 0 what lies beneath a sum that must be 0, since multipliers would leave dust."""
    first, (lower, upper, _) = structure.n_aggregates, _filled(structure, base, bounds)
    is_empty = (structure.sum_up(np.abs(lower[first:])) == 0) & (upper[:first] == 0)
    pinned = first + np.flatnonzero((structure.spread_down(1.0 * is_empty) > 0) | also)
    if not len(pinned := pinned[upper[pinned] > 0]):
        return bounds
    upper = np.full(len(base), np.nan) if bounds.upper is None else bounds.upper.copy()
    upper[pinned] = 0.0
    return replace(bounds, upper=upper)
