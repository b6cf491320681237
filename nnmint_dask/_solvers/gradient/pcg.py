"""PCG: gradient projection to the Cauchy point, then conjugate gradients on its face.

This is the paper's Algorithm 2 (Nocedal and Wright, section 16.7), with two departures:

- The path to the Cauchy point follows the gradient scaled by diag(H)⁻¹, as the conjugate
  gradients do. Unscaled, one series of tiny variance sets the step for all the others.
- The paper runs conjugate gradients until an iterate is feasible and better than the Cauchy
  point, which may never happen. Here their result is projected. If that is no better, they go on
  without the series that reached zero; and if that fails too, the first result is searched along.
"""

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.conjugate_gradients import conjugate_gradients
from nnmint_dask._solvers.gradient.objective import Objective, Point, scaled_descent
from nnmint_dask._solvers.gradient.projected_path import first_minimum
from nnmint_dask._solvers.gradient.stopping import Stopping

_ACCURACY = 1e-2  # of the conjugate gradients, relative to the gradient at the Cauchy point
_MAX_PRODUCTS = 1_000  # in one run of conjugate gradients
_MAX_PROJECTIONS = 10  # in one iteration


def projected_conjugate_gradients(
    objective: Objective, start: Floats, stopping: Stopping
) -> Candidate:
    """Descend from the feasible `start`."""
    point, iterations = objective.at(start), 0
    while not stopping.is_reached(point.bottom, point.gradient, iterations):
        cauchy = first_minimum(objective, point, scaled_descent(objective.hessian, point))
        point = _improve_on_face(objective, cauchy)
        iterations += 1
    return objective.candidate(point, iterations)


def _improve_on_face(objective: Objective, cauchy: Point) -> Point:
    """Return a feasible point that is no worse, and keeps the Cauchy point's zeros."""
    enough = _ACCURACY**2 * float(cauchy.gradient**2 @ _preconditioner(objective, cauchy))
    point, rise = cauchy, 0.0
    step = first_step = _step_on_face(objective, cauchy, enough)
    for _ in range(_MAX_PROJECTIONS):
        projected = np.maximum(step, -point.bottom)
        previous, point = point, objective.moved(point, projected)
        # Exact for a quadratic. Subtracting two values of q would round it away near the optimum.
        rise += float((previous.gradient + point.gradient) @ projected) / 2
        if rise < 0:
            return point
        if np.array_equal(projected, step):
            break
        step = _step_on_face(objective, point, enough)
    return first_minimum(objective, cauchy, first_step)


def _preconditioner(objective: Objective, point: Point) -> Floats:
    """Its zeros keep the search directions on the point's face."""
    return (point.bottom > 0) / objective.hessian.diagonal


def _step_on_face(objective: Objective, point: Point, enough: float) -> Floats:
    """Return a step towards the minimum over the positive series, ignoring their bounds."""
    scaling = _preconditioner(objective, point)
    energy = float(point.gradient**2 @ scaling)
    step, _ = conjugate_gradients(
        objective.multiply,
        lambda residual: (scaling * residual, 0.0),
        -point.gradient,
        accuracy=np.sqrt(enough / energy) if energy else 1.0,
        budget=_MAX_PRODUCTS,
    )
    return step
