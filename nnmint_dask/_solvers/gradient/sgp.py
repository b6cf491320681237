"""SGP: scaled gradient projection (Bonettini, Zanella and Zanni, 2009), the paper's Algorithm 3.

The paper stops when the projection no longer moves the point, which rounding may never allow.
This stops on the size of the gradient, as PCG does. And since q is quadratic, one
product with H gives every trial of the line search and the next gradient.
"""

from collections import deque
from itertools import count

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.gradient.objective import Objective, Point, Stopping, scaled_descent

_SUFFICIENT_DECREASE = 1e-4  # η
_BACKTRACK = 0.4  # θ
_SHORTEST, _LONGEST = 1e-5, 1e5  # the bounds on α
_FIRST_THRESHOLD = 0.5  # τ₁
_STEP_MEMORY = 3  # M_α
_VALUE_MEMORY = 10  # M


class StepLengths:
    """Alternates between the two scaled Barzilai–Borwein rules."""

    def __init__(self, scaling: Floats) -> None:
        self._scaling, self._threshold = scaling, _FIRST_THRESHOLD
        self._recent: deque[float] = deque(maxlen=_STEP_MEMORY)

    def after(self, moved: Floats, gradient_change: Floats) -> float:
        unscaled, scaled = moved / self._scaling, gradient_change * self._scaling
        long = _bounded(float(unscaled @ unscaled), float(unscaled @ gradient_change))
        short = _bounded(float(moved @ scaled), float(scaled @ scaled))
        self._recent.append(short)
        if short / long <= self._threshold:
            self._threshold *= 0.9
            return min(self._recent)
        self._threshold *= 1.1
        return long


def scaled_gradient_projection(
    objective: Objective, start: Floats, stopping: Stopping
) -> Candidate:
    """Descend from the feasible `start`."""
    scaling = 1 / objective.hessian.diagonal
    point = objective.at(start)
    bottom, gradient = start, point.gradient
    length, lengths = _first_length(objective, point), StepLengths(scaling)
    # The latest values of q, less the current one: q itself would round their differences away.
    excess = np.zeros(_VALUE_MEMORY)
    for iteration in count():
        if stopping.is_reached(bottom, gradient, iteration):
            point = objective.at(bottom)
            gradient = point.gradient  # the updated one has drifted
            if stopping.is_reached(bottom, gradient, iteration):
                break
        direction = np.maximum(bottom - length * scaling * gradient, 0.0) - bottom
        image = objective.multiply(direction)
        slope, curvature = float(gradient @ direction), float(direction @ image)
        share, change = _backtrack(slope, curvature, excess.max())
        bottom, gradient = bottom + share * direction, gradient + share * image
        excess -= change
        excess[iteration % _VALUE_MEMORY] = 0.0
        length = lengths.after(direction, image)  # both rules are blind to `share`
    return objective.candidate(point, iteration)


def _bounded(numerator: float, denominator: float) -> float:
    if not (numerator > 0 and denominator > 0):
        return _LONGEST
    return min(max(numerator / denominator, _SHORTEST), _LONGEST)


def _first_length(objective: Objective, point: Point) -> float:
    """Return α₀, the minimum along the first direction if there were no bounds."""
    direction = scaled_descent(objective.hessian, point)
    curvature = float(direction @ objective.multiply(direction))
    return _bounded(-float(point.gradient @ direction), curvature)


def _backtrack(slope: float, curvature: float, allowance: float) -> tuple[float, float]:
    """Return the share of the step to take, and the change in q, which may be a rise."""
    share = 1.0
    while True:
        change = share * (slope + share * curvature / 2)
        # Negated, so that NaN ends the search too.
        if not change > allowance + _SUFFICIENT_DECREASE * share * slope:
            return share, change
        share *= _BACKTRACK
