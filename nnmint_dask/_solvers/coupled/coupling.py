"""The coupling rows, and their part of the certificate.

They stand in a *coarse* hierarchy. Its bottom series are the classes of the real ones, and its
other aggregates are one for each class of the shards' aggregates.
"""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import ConvergenceError, SeriesFault
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bounds import Bounds, SeriesBounds, default_bounds
from nnmint_dask._solvers.bpv.conflicts import simple_fractions
from nnmint_dask._solvers.bpv.refine import bpv
from nnmint_dask._solvers.coupled.shard import (
    FREE_VARIANCE,
    HIGH,
    LOW,
    MAGNITUDE,
    OFFSET,
    Response,
    Scale,
    scaled_side,
)
from nnmint_dask._solvers.extended import plus
from nnmint_dask._solvers.measurement import ProblemArrays, measure, spread
from nnmint_dask._solvers.system import System
from nnmint_dask._weights.covariance import Covariance

_LEAST_FREE = 1e-26  # of the variance beneath a row; with less, all its series are held
_FAR = 10.0  # times the largest forecast; no series of a sensible plan moves as far


class Coarse(NamedTuple):
    """The coarse hierarchy, and where the coupling rows and the classes are in it."""

    structure: Structure
    rows: Integers  # each coupling row's aggregate
    of_aggregate_class: Integers  # its aggregate, or -1 for a class without members
    bottom_class: Integers  # of each bottom series
    n_bottom_classes: int

    def placed(self, rows: Any, classes: Floats | float, bottom: Floats | float) -> Any:
        """Return a value for every series: the coupling rows, and the classes of both kinds."""
        values, first = np.empty(self.structure.n_series, rows.dtype), self.structure.n_aggregates
        values[:first], values[first:] = classes, bottom
        values[self.rows] = rows
        return values

    def sum_up(self, by_class: Floats) -> Floats:
        """Return each coupling row's sum over its classes of bottom series."""
        return self.structure.sum_up(by_class[self.bottom_class])[self.rows]

    def by_class(self, bottom: Floats) -> Floats:
        """Put the values of the bottom series in the order of their classes."""
        values = np.zeros((self.n_bottom_classes, *bottom.shape[1:]))
        values[self.bottom_class] = bottom
        return values


class ClassTotals(NamedTuple):
    """Sums over each class of bottom series. A fixed series has no variance, and two bounds."""

    sizes: Floats  # the shards' `size_sums`, which are not by class
    base: Floats
    variance: Floats
    lower: Floats | None = None  # these two are None where there is nothing to meet
    upper: Floats | None = None


class Point(NamedTuple):
    """Some multipliers of the coupling rows, and the certificate of the answer that they give."""

    multipliers: Floats  # terms × aggregates
    response: Response
    residual: Floats  # r_a, which is minus the gradient
    excess: Floats  # of each aggregate beyond its bounds
    values: Floats  # each aggregate's own forecast, clipped to them
    offsets: Floats  # the lower digits of `values`
    held: Flags  # the rows that are fixed, or at a bound
    error: float
    miss: float  # the worst of a coupling row

    @property
    def optimality(self) -> float:
        return max(self.error, self.miss, self.response.miss)


class Coupling:
    """The coupling rows of one problem. A `SeriesFault` names series of the coarse structure."""

    def __init__(
        self,
        coarse: Coarse,
        base: Floats,
        variance: Floats,
        bounds: Bounds,
        totals: ClassTotals,
        scale: Scale,
    ) -> None:
        self.coarse, structure, placed = coarse, coarse.structure, coarse.placed
        own = totals.variance[coarse.bottom_class]
        beneath = structure.sum_up(own)
        beneath[beneath == 0] = beneath.max(initial=0.0) or 1.0

        on_coarse = bounds.map(lambda rows: placed(rows, 0, 0))
        if totals.lower is not None and totals.upper is not None:
            lower, upper = (np.nan * base if v is None else v for v in (bounds.lower, bounds.upper))
            lower = placed(lower, -np.inf, totals.lower[coarse.bottom_class])
            upper = placed(upper, np.inf, totals.upper[coarse.bottom_class])
            on_coarse = replace(on_coarse, lower=lower, upper=upper)
        bottom = totals.base[coarse.bottom_class]
        system = System(structure, Covariance(placed(variance, beneath, own)))
        side = scaled_side(system, placed(base, structure.sum_up(bottom), bottom), on_coarse, scale)
        # A class whose series are all fixed has no variance, but needs a size to be judged by.
        deviation = np.where(side.deviation > 0, side.deviation, np.sqrt(beneath.min(initial=1.0)))
        side = replace(
            side, deviation=deviation, is_only_fixed=bounds.lower is bounds.upper is None
        )

        assert side.present is not None
        self._kept, first = np.flatnonzero(side.present), side.system.n_aggregates
        place = np.append(np.where(side.present, np.cumsum(side.present) - 1, -1), -1)
        self.of_aggregate_class = place[coarse.of_aggregate_class]
        self.is_class = np.isin(self._kept[:first], coarse.rows, invert=True)
        sizes = totals.sizes + side.size_sums(np.isin(self._kept, coarse.rows))
        self.side = side = side.with_sizes(sizes)
        self.beneath, self.variance = beneath[self._kept[:first]], side.system.variance[:first]
        self.bounds, self.n_aggregates = side.all_bounds, first
        self._base = side.base[:first], np.zeros(first)
        self._lacks_variance = self.bounds.no_forecast | (self.variance == 0)
        self.precision = 1 / np.where(self._lacks_variance, self.beneath, self.variance)
        self.natural = 1 / np.maximum(self.precision, 1 / self.beneath)  # a row's own variance
        self.has_bounds, self.small_size = bool(self.bounds.bounded.any()), side.small_size
        # An error within a shard shows this many times as large in the coupling rows.
        self.amplification = float(np.sqrt((self.beneath * self.precision).max(initial=1.0)))

    def without_bounds(self, variance: Floats, base: tuple[Floats, Floats]) -> "Coupling":
        """Return these rows with other variances, and forecasts in two floats."""
        plain = copy(self)
        plain.variance, plain._base = variance, base
        plain.bounds = default_bounds(len(self.side.base), self.n_aggregates, False)
        return plain

    def least_miss(self, options: SolverOptions) -> float:
        """Return that of the coarse problem, where the shards' aggregates have no bounds.

        Raises if the bounds conflict even there.
        """
        try:
            return bpv(self.side, options)[0].miss if self.has_bounds else 0.0
        except SeriesFault as fault:
            if fault.kind is not ConvergenceError:  # which proves nothing
                fault.series = self._kept[np.asarray(fault.series, int)]
                raise
        return 0.0

    def pull(self, multipliers: Floats) -> Floats:
        """Return, by class of bottom series, Cᵀu in two floats and whether a sum may have to be 0.

        Where nothing is negative, such sums' series are at 0 already.
        """
        system, first, (lower, upper, _) = self.side.system, self.n_aggregates, self.bounds
        has_zero = ((lower[:first] == 0) | (upper[:first] == 0)) & (not self.side.nonnegative)
        is_beneath = system.structure.spread_down(1.0 * has_zero) > 0
        columns = *spread(system.graph, multipliers), is_beneath
        return self.coarse.by_class(np.column_stack(columns))

    def certify(self, multipliers: Floats, response: Response) -> Point:
        """Add the coupling rows' residuals to the shards', which makes the whole certificate.

        To `measure`, a class of bottom series is fixed at its sum, and one of aggregates has
        no forecast.
        Their errors are judged in the shards, so here their deviations are infinite.
        """
        side, first, is_class = self.side, self.n_aggregates, self.is_class
        sums = response.bottom_sums[self.coarse.bottom_class]
        zeros, endless = np.zeros(len(sums)), np.full(len(sums), np.inf)
        lower, upper, no_forecast = self.bounds
        given = ProblemArrays(
            side.system.graph,
            np.append(self.variance, zeros),
            np.append(np.where(is_class, np.inf, side.deviation[:first]), endless),
            np.append(side.base[:first], zeros),
            side.small_size,
            side.nonnegative,
            np.append(self._base[0], sums[:, HIGH]),
            np.append(self._base[1], sums[:, LOW] + sums[:, OFFSET]),
        )
        bounds = SeriesBounds(
            np.append(lower[:first], -endless),
            np.append(upper[:first], endless),
            no_forecast | is_class,
        )
        forecasts = np.append(np.empty(first), sums[:, HIGH] + sums[:, LOW])
        excess, offsets = places = np.empty((2, len(forecasts)))
        measured = measure(given, bounds, multipliers, False, forecasts, places)
        residual, excess, offsets = measured.aggregate_residual, excess[:first], offsets[:first]
        residual[is_class], values, miss = 0.0, forecasts[:first], measured.miss
        if miss and not side.nonnegative:  # the terms of a sum may have cancelled within a class
            magnitudes = side.system.structure.sum_up(np.ascontiguousarray(sums[:, MAGNITUDE]))
            gaps = np.maximum(lower[:first] - values, values - upper[:first])
            is_held = (excess != 0) | self._lacks_variance
            gaps = np.where(is_held, np.maximum(np.abs(residual), np.abs(offsets)), gaps)
            sizes = np.maximum(np.abs(values + offsets), magnitudes)
            miss = min(miss, float((gaps / np.where(sizes > 0, sizes, side.sizes[:first])).max()))
        error = float(np.hypot(measured.energy, response.energy)) / side.small_size
        error += max(measured.distance, response.distance)
        error = error if np.isfinite(error + miss) else np.inf
        held = (excess != 0) | (self.variance == 0) | (no_forecast & (residual != 0))
        return Point(multipliers, response, residual, excess, values, offsets, held, error, miss)

    def size(self, residual: Floats) -> float:
        """Return that of a residual, in deviations."""
        return float(np.sqrt(residual**2 @ self.precision))

    def strain(self, point: Point) -> float:
        """Return how far the free series must still move to meet the held rows, in their sizes.

        A miss of the last digit of a billion may be much, if only a cent is free to make it up.
        """
        if not point.held.any():
            return 0.0
        free = point.response.bottom_sums[self.coarse.bottom_class, FREE_VARIANCE]
        free = self.side.system.structure.sum_up(free)
        own = point.held & (free > _LEAST_FREE * self.beneath)
        return float(np.sqrt(point.residual[own] ** 2 @ (1 / free[own]))) / self.small_size

    def entering(self, point: Point, step: Floats) -> Floats:
        """Return the residuals' jump as `step` puts rows without a forecast at a bound."""
        first, (lower, upper, no_forecast) = self.n_aggregates, self.bounds
        bounds = np.where(step > 0, upper[:first], lower[:first])
        enters = no_forecast & ~point.held & (step != 0) & np.isfinite(bounds)
        return np.where(enters, (point.values - bounds) + point.offsets, 0.0)

    def fall(self, before: Point, after: Point) -> Floats:
        """Return how much the shards' part of each row fell between two points."""
        sums = (before.response.bottom_sums - after.response.bottom_sums)[self.coarse.bottom_class]
        fall = self.side.system.structure.sum_up(sums[:, HIGH] + (sums[:, LOW] + sums[:, OFFSET]))
        return fall * ~self.is_class

    def far_along(self, point: Point) -> Floats | None:
        """Return multipliers so large that they would prove a conflict among the held rows."""
        direction, first = point.multipliers.sum(axis=0) * point.held, self.n_aggregates
        # A row that its own forecast holds at a bound may pull the other way, where it has none.
        direction *= np.isfinite(
            np.where(direction > 0, self.bounds.upper[:first], self.bounds.lower[:first])
        )
        direction = simple_fractions(direction / (np.abs(direction).max() or 1.0))
        if not (gap := direction @ point.residual) > 0:
            return None
        length = 2.0 ** np.ceil(np.log2(10 * self.largest_objective(point) / gap))
        return np.vstack([length * direction, np.zeros((2, len(direction)))])

    def proves_conflict(self, point: Point, far: Point) -> bool:
        """Whether no plan of about the size of `point` meets the bounds.

        By duality, the objective of one that did would be at least uᵀr over the held rows.
        """
        least = far.multipliers[0] @ (far.residual * far.held)
        return bool(far.response.energy < np.inf and least > self.largest_objective(point))

    def largest_objective(self, point: Point) -> float:
        """Return that of any plan of about the size of `point`."""
        size = _FAR * max(self.side.largest, float(np.abs(point.values).max(initial=0.0)))
        return self.side.scale.cost * size**2

    def missed(self, point: Point) -> tuple[Integers, float]:
        """Return the held rows that are furthest from their bounds, and the gap in user units."""
        gaps = np.abs(point.residual) * point.held
        rows = np.flatnonzero(gaps > 0.1 * gaps.max())
        return self._kept[rows[np.argsort(-gaps[rows])]], self.side.in_user_units(gaps.max())


@kernel
def added(terms: Floats, step: Floats) -> Floats:
    """Add a step to multipliers of three floats each."""
    total = np.empty_like(terms)
    for a in range(len(step)):
        own = plus((terms[0, a], terms[1, a], terms[2, a]), (step[a], 0.0, 0.0))
        total[0, a], total[1, a], total[2, a] = own
    return total
