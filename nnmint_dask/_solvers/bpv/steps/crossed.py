"""The step on any hierarchy: conjugate gradients on A_F, with `preconditioner.py`."""

from typing import NamedTuple

import numpy as np

from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.steps.equations import Equations, Step, dot
from nnmint_dask._solvers.bpv.steps.preconditioner import Correction, diagonal_part, precondition
from nnmint_dask._solvers.bpv.steps.products import Links, multiply, step_of
from nnmint_dask._solvers.conjugate_gradients import ROUNDING


class Crossed(NamedTuple):
    graph: SumGraph
    links: Links
    correction: Correction

    @kernel
    def solve(self, equations: Equations) -> Step:
        graph, links, correction = self
        variance, active, linked, gap, accuracy, precision, target, budget = equations
        size, scaling = len(gap), diagonal_part(graph, correction, variance, linked)
        change, residual, direction = np.zeros(size), gap.copy(), np.empty(size)
        above, product, smoothed = np.empty(size + 1), np.empty(size + 1), np.empty(size)
        precondition(correction, scaling, residual, direction)
        energy = dot(residual, direction)
        enough, used = energy * max(accuracy, ROUNDING) ** 2, 0
        while used < budget and energy > enough:
            multiply(graph, links, variance, active, linked, direction, above, product)
            used += 1
            curvature = dot(direction, product)
            if not curvature > 0.0:
                break
            length = energy / curvature
            for a in range(size):
                change[a] += length * direction[a]
                residual[a] -= length * product[a]
                smoothed[a] = residual[a] * precision[a]
            if dot(residual, smoothed) <= target**2:
                break
            precondition(correction, scaling, residual, smoothed)
            previous, energy = energy, dot(residual, smoothed)
            carried = energy / previous
            for a in range(size):
                direction[a] = smoothed[a] + carried * direction[a]
        return step_of(graph, equations, change, used)
