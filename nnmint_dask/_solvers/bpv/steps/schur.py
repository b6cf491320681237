"""The step for W = D + UUᵀ where passes over V are dear: conjugate gradients over z alone.

    A_F du − V dz = gap,   Vᵀdu + R dz = z_gap

Eliminating du leaves the matrix H = R + Vᵀ A_F⁻¹ V. Woodbury's identity would need that product to
many digits. As a preconditioner, a rough H gains a digit or two for each solve with A_F, and those
are the solves of a diagonal W.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._solvers.bpv.steps.equations import Equations
from nnmint_dask._solvers.conjugate_gradients import ROUNDING

_ONE_GO = 1e-3  # a finer accuracy is reached in several goes, so that no solve with A_F is long
_ROUGHEST = 0.1  # of a solve with A_F
_MAX_PRODUCTS = 100  # in one go

Operator = Callable[[Floats], Floats]


class Schur(NamedTuple):
    solve_a: Callable[[Equations], Floats]
    times_a: Operator
    times_v: Operator
    pull: Operator  # Vᵀ
    times_r: Operator
    guess: Operator  # about H⁻¹

    def solve(
        self, equations: Equations, z_gap: Floats, pending: Floats | float = 0.0
    ) -> tuple[Floats, Floats, Floats]:
        """Return du, dz, and what they leave of `z_gap`. The gap is short of V `pending`."""
        gap, target, left = equations.gap, equations.target, max(equations.accuracy, ROUNDING)
        u_step, z_step = np.zeros(len(gap)), np.zeros(len(z_gap))
        while True:
            own = equations._replace(gap=gap, accuracy=max(left, _ONE_GO), target=0.5 * target)
            du, dz, z_gap, gap = self._reduce(own, z_gap, pending)
            u_step, z_step, left, pending = u_step + du, z_step + dz, left / own.accuracy, 0.0
            if left >= 1:
                return u_step, z_step, z_gap
            gap -= self.times_a(du)
            if not np.sqrt(gap @ (gap * equations.precision)) + np.linalg.norm(z_gap) > target:
                return u_step, z_step, z_gap

    def _reduce(
        self, equations: Equations, z_gap: Floats, pending: Floats | float
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """One go. It also returns the gap plus V dz, which A_F du meets only roughly."""
        dz = self.guess(z_gap)
        gap = equations.gap + self.times_v(dz + pending)
        du = self.solve_a(equations._replace(gap=gap))
        # Always from the whole of du: its parts cancel, and their products would lose digits.
        residual = z_gap - self.pull(du) - self.times_r(dz)
        enough = abs(float(dz @ z_gap + gap @ du)) * equations.accuracy**2
        direction, image, curvature = dz, np.zeros(len(dz)), 1.0
        for _ in range(_MAX_PRODUCTS):
            guess = self.guess(residual)
            energy = float(guess @ residual)
            if not (energy > enough and np.linalg.norm(residual) > equations.target):
                break
            direction = guess - (guess @ image) / curvature * direction
            # The smaller a direction's share of the answer, the less its error matters.
            right, accuracy = self.times_v(direction), min((enough / energy) ** 0.5, _ROUGHEST)
            change = self.solve_a(equations._replace(gap=right, accuracy=accuracy, target=0.0))
            curvature = float(direction @ self.times_r(direction) + right @ change)
            if not curvature > 0:
                break
            length = (direction @ residual) / curvature
            du, dz, gap = du + length * change, dz + length * direction, gap + length * right
            last, residual = residual, z_gap - self.pull(du) - self.times_r(dz)
            image = (last - residual) / length
        return du, dz, residual, gap
