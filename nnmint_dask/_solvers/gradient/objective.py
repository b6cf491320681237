"""The primal objective q(b) = ½ (Sb − ŷ)ᵀ W⁻¹ (Sb − ŷ), and when PCG and SGP stop descending.

With W = D + UUᵀ and LLᵀ = I + UᵀD⁻¹U, Woodbury's identity gives the Hessian as
H = SᵀD⁻¹S − ZZᵀ, where Z = SᵀD⁻¹U L⁻ᵀ has a row per bottom series. H itself is never formed.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._errors import SeriesFault
from nnmint_dask._hierarchy.graph import SumGraph, spread_down, sum_up
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.measurement import add_up
from nnmint_dask._solvers.problem import RightHandSide
from nnmint_dask._solvers.system import System
from nnmint_dask._spelling import spell
from nnmint_dask._weights.block_factor import BlockFactor

_MAX_DENSE_VALUES = 30_000_000

_SHORT_STEP = 1e-8  # relative to the largest bottom forecast


class Hessian(NamedTuple):
    """SᵀW⁻¹S. For a diagonal W, the two matrices have no columns."""

    graph: SumGraph
    precision: Floats  # the diagonal of D⁻¹
    inverse_root: Floats  # L⁻¹
    loadings: Floats  # Z
    diagonal: Floats


class Point(NamedTuple):
    bottom: Floats
    gradient: Floats
    weighted_errors: Floats  # W⁻¹(Sb − ŷ)


class Objective:
    """q for one horizon."""

    def __init__(self, system: System, base: Floats) -> None:
        self._system, self._base = system, base
        self.hessian = system.shared("hessian", lambda: _build_hessian(system))

    def at(self, bottom: Floats) -> Point:
        return self._point(bottom, self._weigh(self._summed(bottom) - self._base))

    def moved(self, point: Point, step: Floats) -> Point:
        """Return the point a feasible `step` away.

        Under an aggregate of tiny variance, rounding b alone upsets the gradient by more than the
        tolerance. So a short step updates the weighted errors, which keeps the digits that b
        drops. A long one computes them afresh, so that its own rounding is not kept.
        """
        bottom = point.bottom + step
        if np.abs(step).max() > _SHORT_STEP * bottom.max():
            return self.at(bottom)
        return self._point(bottom, point.weighted_errors + self._weigh(self._summed(step)))

    def multiply(self, direction: Floats) -> Floats:
        """Return H times `direction`."""
        hessian = self.hessian
        image = _multiply_uncorrelated(hessian.graph, hessian.precision, direction)
        if hessian.loadings.size:
            image -= hessian.loadings @ (direction @ hessian.loadings)
        return image

    def candidate(self, point: Point, iterations: int) -> Candidate:
        """At the optimum, the weighted errors are the multipliers."""
        weighted, factor = point.weighted_errors[None], self._system.covariance.factor
        z = np.empty((1, 0)) if factor is None else -(weighted[0] @ factor)[None]
        return Candidate(
            point.bottom, weighted[:, : self._system.n_aggregates].copy(), iterations, z
        )

    def _summed(self, bottom: Floats) -> Floats:
        series = np.empty(len(self._base))
        series[self._system.n_aggregates :] = bottom
        add_up(self._system.graph, series)  # a total's rounding would reach the whole gradient
        return series

    def _point(self, bottom: Floats, weighted_errors: Floats) -> Point:
        above, own = np.split(weighted_errors, [self._system.n_aggregates])
        return Point(bottom, spread_down(self._system.graph, above) + own, weighted_errors)

    def _weigh(self, errors: Floats) -> Floats:
        """Return W⁻¹ times `errors`."""
        factor, precision = self._system.covariance.factor, self.hessian.precision
        if factor is None:
            return precision * errors
        root = self.hessian.inverse_root

        def woodbury(right: Floats) -> Floats:
            return precision * (right - factor @ (root.T @ (root @ ((precision * right) @ factor))))

        # The identity subtracts nearly equal terms where D is small, so it is refined once.
        weighted = woodbury(errors)
        explained = self._system.variance * weighted + factor @ (weighted @ factor)
        return weighted + woodbury(errors - explained)


def scaled_descent(hessian: Hessian, point: Point) -> Floats:
    """Return −g / diag(H), without the entries that point out of the feasible region."""
    can_move = (point.bottom > 0) | (point.gradient < 0)
    return np.where(can_move, -point.gradient / hessian.diagonal, 0.0)


def _build_hessian(system: System) -> Hessian:
    graph, n_aggregates, factor = system.graph, system.n_aggregates, system.covariance.factor
    precision = 1 / system.variance
    diagonal = spread_down(graph, precision[:n_aggregates]) + precision[n_aggregates:]
    if factor is None:
        return Hessian(graph, precision, np.empty((0, 0)), np.empty((len(diagonal), 0)), diagonal)

    if isinstance(factor, BlockFactor):
        if factor.shape[0] * factor.shape[1] > _MAX_DENSE_VALUES:
            raise SeriesFault(
                "With correlations in so many periods, the problem is too large for this solver",
                f"Use {spell('solver', 'bpv')}.",
            )
        factor = factor.dense()
    weighted = precision[:, None] * factor
    information = np.eye(factor.shape[1]) + factor.T @ weighted
    inverse_root = np.linalg.inv(np.linalg.cholesky(information))
    summed = weighted[n_aggregates:]
    for t in range(factor.shape[1]):
        summed[:, t] += spread_down(graph, weighted[:n_aggregates, t].copy())
    loadings = summed @ inverse_root.T
    diagonal -= np.einsum("it,it->i", loadings, loadings)
    # H_ii ≥ 1 / W_ii by Cauchy and Schwarz, whatever rounding made of the difference.
    diagonal = np.maximum(diagonal, 1 / system.covariance.diagonal()[n_aggregates:])
    return Hessian(graph, precision, inverse_root, loadings, diagonal)


@kernel
def _multiply_uncorrelated(graph: SumGraph, precision: Floats, direction: Floats) -> Floats:
    """As separate calls, this makes a solve of a few hundred series 12 to 28% slower."""
    sums = sum_up(graph, direction)
    for a in range(len(sums)):
        sums[a] *= precision[a]
    image, own = spread_down(graph, sums), precision[len(sums) :]
    for i in range(len(image)):
        image[i] += own[i] * direction[i]
    return image


class Stopping:
    """Both descend until their gradient is small enough for the certificate to accept them.

    A gradient in float64 may never resolve the smallest series. So once the answer is right to the
    tolerance of the *largest* bottom forecast, they get about twice as many iterations again.
    """

    def __init__(self, problem: RightHandSide, tolerance: float, max_iterations: int) -> None:
        n_aggregates = problem.system.n_aggregates
        self._variance, self._tolerance = problem.system.variance[n_aggregates:], tolerance
        self._target = 0.5 * tolerance * problem.small_size
        self._largest = float(np.abs(problem.base[n_aggregates:]).max())
        self._largest = self._largest or problem.largest / len(self._variance)
        self._last = max_iterations
        self.is_near = False

    def is_reached(self, bottom: Floats, gradient: Floats, iterations: int) -> bool:
        energy, worst = _gradient_norms(bottom, gradient, self._variance, self._largest)
        if not self.is_near and (worst <= self._tolerance or energy <= self._target):
            self.is_near, self._last = True, min(self._last, 3 * iterations + 20)
        return energy <= self._target or iterations >= self._last


@kernel
def _gradient_norms(
    bottom: Floats, gradient: Floats, variance: Floats, largest: float
) -> tuple[float, float]:
    """Return the projected gradient's norm in D, and the largest relative move that it asks for."""
    energy, worst = 0.0, 0.0
    for i in range(len(bottom)):
        unexplained = abs(gradient[i]) if bottom[i] > 0 else max(-gradient[i], 0.0)
        energy += variance[i] * unexplained**2
        worst = max(worst, variance[i] * unexplained / max(bottom[i], largest))
    return np.sqrt(energy), worst
