"""The coupling rows: their part of the certificate, and a model of how the shards answer them.

Both are on a *coarse* hierarchy. Its bottom series are the classes of the real ones, and its
aggregates are the coupling rows and one row for each class of the shards' aggregates.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import ConvergenceError, SeriesFault
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.bpv.limited.descent import Descent, Softening
from nnmint_dask._solvers.bpv.limited.rounds import BOUNDED_STEPS
from nnmint_dask._solvers.bpv.refine import bpv
from nnmint_dask._solvers.coupled.shard import (
    FREE_VARIANCE,
    HIGH,
    LOW,
    MAGNITUDE,
    OFFSET,
    RESISTED,
    YIELDED,
    Response,
    Scale,
    scaled_side,
)
from nnmint_dask._solvers.limits import Limits
from nnmint_dask._solvers.measurement import ProblemArrays, measure, spread
from nnmint_dask._solvers.system import Goal, System
from nnmint_dask._weights.covariance import Covariance

_STEP_ACCURACY = 1e-7  # relative; far more than the model has, so that its inverse is symmetric
_SUREST, _LEAST_SURE = 1e-10, 1e4  # a class's variance, relative to that beneath it
_NO_SIZE = 1e300  # the size of a series whose error is judged elsewhere


class Coarse(NamedTuple):
    """The coarse hierarchy, and where the coupling rows and the classes are in it."""

    structure: Structure
    rows: Integers  # each coupling row's aggregate
    of_aggregate_class: Integers  # its aggregate, or -1 for a class without members
    bottom_class: Integers  # of each bottom series
    n_bottom_classes: int


class ClassTotals(NamedTuple):
    """Sums over each class of bottom series. A fixed series has no variance, and two bounds."""

    base: Floats
    variance: Floats
    lower: Floats | None  # these two are None where there is nothing to meet
    upper: Floats | None


class Point(NamedTuple):
    """Some multipliers of the coupling rows, and the certificate of the answer that they give."""

    multipliers: Floats  # terms × aggregates
    response: Response
    residual: Floats  # r_a, which is minus the gradient
    excess: Floats  # of each aggregate beyond its bounds
    values: Floats  # each aggregate's own forecast, clipped to them
    offsets: Floats  # the lower digits of `values`
    size: float  # of the residual, in deviations
    error: float
    miss: float

    @property
    def optimality(self) -> float:
        return max(self.error, self.miss)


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
        self._coarse, structure = coarse, coarse.structure
        own = totals.variance[coarse.bottom_class]
        beneath = structure.sum_up(own)
        beneath[beneath == 0] = beneath.max(initial=0.0) or 1.0

        def placed(rows: Floats | Flags, classes: Floats | float, bottom: Floats | float) -> Floats:
            values = np.empty(structure.n_series, rows.dtype)
            values[: len(beneath)], values[len(beneath) :] = classes, bottom
            values[coarse.rows] = rows
            return values

        on_coarse = bounds.map(lambda rows: placed(rows, 0, 0))
        if totals.lower is not None and totals.upper is not None:
            lower, upper = (np.nan * base if v is None else v for v in (bounds.lower, bounds.upper))
            lower = placed(lower, -np.inf, totals.lower[coarse.bottom_class])
            upper = placed(upper, np.inf, totals.upper[coarse.bottom_class])
            on_coarse = replace(on_coarse, lower=lower, upper=upper)
        bottom = totals.base[coarse.bottom_class]
        system = System(structure, Covariance(placed(variance, beneath, own)))
        side = scaled_side(system, placed(base, structure.sum_up(bottom), bottom), on_coarse, scale)
        self._side = side = replace(side, is_only_fixed=bounds.lower is bounds.upper is None)

        assert side.present is not None
        self._kept, first = np.flatnonzero(side.present), side.system.n_aggregates
        self._place = np.append(np.where(side.present, np.cumsum(side.present) - 1, -1), -1)
        self._is_class = np.isin(self._kept[:first], coarse.rows, invert=True)
        self._beneath, self._variance = beneath[self._kept[:first]], side.system.variance[:first]
        self._limits, self.n_aggregates = side.all_limits, first
        self._is_bounded = self._limits.bounded
        self._lacks_variance = self._limits.blank | (self._variance == 0)
        self._precision = 1 / np.where(self._lacks_variance, self._beneath, self._variance)
        self.has_bounds, self.small_size = bool(self._is_bounded.any()), scale.small_size
        # An error within a shard shows this many times as large in the coupling rows.
        self.amplification = float(np.sqrt((self._beneath * self._precision).max(initial=1.0)))

    def require_feasible(self, options: SolverOptions) -> None:
        """Raise if the bounds conflict even where the shards' aggregates have none."""
        try:
            if self.has_bounds:
                bpv(self._side, options)
        except SeriesFault as fault:
            if fault.kind is not ConvergenceError:  # which proves nothing
                fault.series = self._kept[np.asarray(fault.series, int)]
                raise

    def pull(self, multipliers: Floats) -> Floats:
        """Return Cᵀu, in two floats for each class of bottom series."""
        pull = np.zeros((self._coarse.n_bottom_classes, 2))
        pull[self._coarse.bottom_class] = np.column_stack(
            spread(self._side.system.graph, multipliers)
        )
        return pull

    def certify(self, multipliers: Floats, response: Response) -> Point:
        """Add the coupling rows' residuals to the shards', which makes the whole certificate.

        To `measure`, a class of bottom series is fixed at its sum, and one of aggregates is blank.
        """
        side, first, is_class = self._side, self.n_aggregates, self._is_class
        sums = response.bottom_sums[self._coarse.bottom_class]
        zeros, endless = np.zeros(len(sums)), np.full(len(sums), np.inf)
        lower, upper, blank = self._limits
        given = ProblemArrays(
            side.system.graph,
            np.append(self._variance, zeros),
            np.append(side.deviation[:first] * ~is_class, zeros),
            np.append(np.where(is_class, _NO_SIZE, side.base[:first]), zeros + _NO_SIZE),
            side.small_size,
            side.nonnegative,
            np.append(side.base[:first], sums[:, HIGH]),
            np.append(np.zeros(first), sums[:, LOW] + sums[:, OFFSET]),
            Limits(
                np.append(lower[:first], -endless),
                np.append(upper[:first], endless),
                blank | is_class,
            ),
        )
        forecasts = np.append(np.empty(first), sums[:, HIGH] + sums[:, LOW])
        measured = measure(given, multipliers, False, forecasts)
        residual, (excess, offsets) = measured.aggregate_residual, measured.aggregate_places.T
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
        size = float(np.sqrt(residual**2 @ self._precision))
        figures = size, error if np.isfinite(error + miss) else np.inf, max(miss, response.miss)
        return Point(multipliers, response, residual, excess, values, offsets, *figures)

    def held(self, point: Point) -> Flags:
        """Return the rows that are fixed, or at a bound."""
        is_outside = self._limits.blank & (point.residual != 0)
        return (point.excess != 0) | (self._variance == 0) | is_outside

    def missed(self, point: Point) -> tuple[Integers, float]:
        """Return the held rows that are furthest from their bounds, and the gap in user units."""
        gaps = np.abs(point.residual) * self.held(point)
        rows = np.flatnonzero(gaps > 0.1 * gaps.max())
        return self._kept[rows[np.argsort(-gaps[rows])]], self._side.in_user_units(gaps.max())

    def model_at(self, point: Point, damping: float) -> "Model":
        """Each class of aggregates gets the variance with which it would resist as they do."""
        side, first, coarse = self._side, self.n_aggregates, self._coarse
        bottom = point.response.bottom_sums[coarse.bottom_class, FREE_VARIANCE]
        free, place = side.system.structure.sum_up(bottom), self._place[coarse.of_aggregate_class]
        resisted, yielded = point.response.aggregate_sums[place >= 0][:, [RESISTED, YIELDED]].T
        whole = free[place[place >= 0]]
        yielded = np.maximum(np.maximum(whole - resisted, yielded), _SUREST * whole)
        ratio = np.divide(resisted, yielded, out=np.zeros(len(whole)), where=whole > 0)
        ratio = np.maximum(np.bincount(place[place >= 0], ratio, first), 1 / _LEAST_SURE)
        own = np.where(free > 0, free, self._beneath) / ratio
        variance = np.append(np.where(self._is_class, own, self._variance), bottom)
        natural = 1 / np.maximum(self._precision, 1 / self._beneath)
        soft = damping * natural * self._is_bounded
        return Model(self, point, variance, soft, natural, damping * self.has_bounds)

    def system_with(self, variance: Floats) -> System:
        return self._side.system.with_covariance(Covariance(variance))

    def room(self, point: Point) -> Limits:
        """Return the bounds, measured from where the rows stand. The classes have none."""
        first, endless = self.n_aggregates, np.full(self._side.system.structure.n_bottom, np.inf)
        least, most = (bound[:first] for bound in self._limits[:2])
        lower, upper = ((bound - point.values) - point.offsets for bound in (least, most))
        lower[(point.excess < 0) | (lower > 0) | (least == most)] = 0.0
        upper[(point.excess > 0) | (upper < 0) | (least == most)] = 0.0
        return Limits(np.append(lower, -endless), np.append(upper, endless), self._limits.blank)

    def released(self, held: Flags) -> Flags:
        """Return the rows without a forecast that are not `held`. They have no multiplier."""
        return self._limits.blank & ~held

    def only_rows(self, step: Floats) -> Floats:
        return np.where(self._is_class, 0.0, step)


class Model:
    """The coarse problem at one point. A held row has the variance `soft`, which damps a step."""

    def __init__(
        self,
        coupling: Coupling,
        point: Point,
        variance: Floats,
        soft: Floats,
        natural: Floats,
        damping: float,
    ) -> None:
        self._coupling, self._point, self._variance = coupling, point, variance
        self._soft, self._natural, self._damping = soft, natural, damping

    def bounded_step(self) -> tuple[Floats, Flags]:
        """Return the step to the model's optimum, and the rows that are held there."""
        coupling, point, first = self._coupling, self._point, len(self._soft)
        softened = self._variance.copy()
        softened[:first] += self._soft * (softened[:first] == 0)
        start = np.append(point.excess, np.zeros(len(softened) - first))
        descent = Descent(
            coupling.system_with(self._variance),
            Softening(coupling.system_with(softened), self._soft, self._natural, self._damping),
            coupling.room(point),
            start,
            point.residual,
        )
        descent.damp()
        descent.minimise(Goal(_STEP_ACCURACY * descent.size, BOUNDED_STEPS, True), 0.0)
        return coupling.only_rows(descent.u), descent.held

    def solve(self, residual: Floats, held: Flags) -> Floats:
        """Return the step that removes `residual`, while just these rows are held."""
        variance, zeros = self._variance.copy(), np.zeros(len(held))
        variance[: len(held)][held] = self._soft[held]
        system, endless = self._coupling.system_with(variance), np.full(len(variance), np.inf)
        softening = Softening(system, zeros, self._natural, 0.0)
        limits = Limits(-endless, endless, np.zeros(len(held), bool))
        descent = Descent(system, softening, limits, np.zeros(len(variance)), residual)
        descent.minimise(Goal(_STEP_ACCURACY * descent.size, BOUNDED_STEPS, False), 0.0)
        return self._coupling.only_rows(descent.u)
