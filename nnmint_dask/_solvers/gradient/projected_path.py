"""The first minimum of q along a projected path, max(b + t·d, 0) for t ≥ 0.

q is a quadratic between the breakpoints, where a series reaches zero and stops. Its slope and
curvature are carried from one piece to the next, so a breakpoint costs a visit to one series'
ancestors and one row of Z, not a product with H.
"""

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import list_ancestors, sum_up
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.gradient.objective import Hessian, Objective, Point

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
