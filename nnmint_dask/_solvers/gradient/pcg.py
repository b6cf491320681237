"""PCG: gradient projection to the Cauchy point, then conjugate gradients on its face.

This is the paper's Algorithm 2 (Nocedal and Wright, section 16.7), with two departures:

- The path to the Cauchy point follows the gradient scaled by diag(H)⁻¹, as the conjugate
  gradients do. Unscaled, one series of tiny variance sets the step for all the others.
- The paper runs conjugate gradients until an iterate is feasible and better than the Cauchy
  point, which may never happen. Here their result is projected. If that is no better, they go on
  without the series that reached zero; and if that fails too, the first result is searched along.

Along a projected path, max(b + t·d, 0) for t ≥ 0, q is a quadratic between the breakpoints, where a
series reaches zero and stops. Its slope and curvature are carried across them, so a breakpoint
costs a visit to one series' ancestors and one row of Z, not a product with H.
"""

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import list_ancestors, sum_up
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.conjugate_gradients import conjugate_gradients
from nnmint_dask._solvers.gradient.objective import (
    Hessian,
    Objective,
    Point,
    Stopping,
    scaled_descent,
)

_ROUNDING = 1e-13  # a curvature that has shrunk by this factor has no correct digit left


def first_minimum(objective: Objective, point: Point, direction: Floats) -> Point:
    direction = np.where((point.bottom > 0) | (direction > 0), direction, 0.0)
    falling = np.flatnonzero(direction < 0)
    breakpoints = -point.bottom[falling] / direction[falling]
    order = np.argsort(breakpoints)
    falling, breakpoints = falling[order], breakpoints[order]
    length = _walk(
        objective.hessian,
        point.gradient,
        direction,
        direction @ objective.hessian.loadings,
        float(direction @ point.gradient),
        float(direction @ objective.multiply(direction)),
        falling,
        breakpoints,
    )
    step, stopped = np.maximum(length * direction, -point.bottom), falling[breakpoints <= length]
    step[stopped] = -point.bottom[stopped]  # to zero exactly, whatever the rounding
    return objective.moved(point, step)


@kernel
def _walk(
    hessian: Hessian,
    gradient: Floats,
    direction: Floats,
    factor_speed: Floats,
    slope: float,
    curvature: float,
    falling: Integers,
    breakpoints: Floats,
) -> float:
    """Return t at the first minimum. By then, Cb and Zᵀb have each moved by offset + t·speed."""
    graph, precision = hessian.graph, hessian.precision
    speed, offset = sum_up(graph, direction), np.zeros(graph.n_aggregates)
    factor_offset = np.zeros(len(factor_speed))
    ancestors = np.empty(graph.n_aggregates, np.uint32)
    length, negligible = 0.0, _ROUNDING * abs(curvature)
    for k in range(len(falling) + 1):
        if not (slope < 0 and curvature > negligible):
            break
        if k == len(falling) or length - slope / curvature < breakpoints[k]:
            return length - slope / curvature
        slope += (breakpoints[k] - length) * curvature
        length, i = breakpoints[k], falling[k]

        # Series i's gradient has changed by `settled + length * rate` since the start.
        step, series = direction[i], graph.n_aggregates + i
        rate, settled = precision[series] * step, 0.0
        for a in ancestors[: list_ancestors(graph, series, ancestors)]:
            rate += precision[a] * speed[a]
            settled += precision[a] * offset[a]
            speed[a] -= step
            offset[a] += length * step
        for t in range(len(factor_speed)):
            loading = hessian.loadings[i, t]
            rate -= loading * factor_speed[t]
            settled -= loading * factor_offset[t]
            factor_speed[t] -= loading * step
            factor_offset[t] += length * loading * step
        slope -= step * (gradient[i] + settled + length * rate)
        curvature += step * (step * hessian.diagonal[i] - 2 * rate)
    return length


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
