"""When PCG and SGP stop."""

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.problem import RightHandSide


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
