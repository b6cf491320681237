"""A step of `pivoting.py` for W = D + UUᵀ, within any bounds: a Newton step over u and z.

If it is *guarded*, u is then minimised out, by the diagonal problem for the forecasts ŷ − Uz. That
leaves a convex function ψ(z), and a step that overshoots is shortened on it.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._hierarchy.graph import spread_down
from nnmint_dask._solvers.bpv.descent import Descent
from nnmint_dask._solvers.bpv.iterate import FREE, advance
from nnmint_dask._solvers.bpv.pivoting import block_principal_pivoting
from nnmint_dask._solvers.bpv.steps.by_period import suits_schur
from nnmint_dask._solvers.bpv.steps.equations import ROUGH, step_of
from nnmint_dask._solvers.bpv.steps.linear import factor_solver
from nnmint_dask._solvers.system import BOUNDED_STEPS, Goal

_AHEAD = 1e-4  # how much more exactly u is found than z so far, unless steps are dear
_OVERSHOOT = 0.1  # how far ψ's slope may have turned at the end of a step, relative to its start
_SHORTENINGS = 20


class Origin(NamedTuple):
    """Where a round starts, with u = 0 and z = 0."""

    x: Floats
    anchor: Floats | float  # μ is (x clipped − anchor + Uz) / D
    gradient: Floats | float  # r_z, less that μ's share


def minimise_low_rank(descent: Descent, origin: Origin, goal: Goal) -> Floats:
    """Leave u and x in `descent`, and return z.

    Steps are guarded once full exchanges cycle, and always where aggregates have bounds. So they
    are over many series and periods, where a few beneath nearly certain rows would take many steps
    to settle, and the diagonal problem's steps are far cheaper.
    """
    step, rough = _NewtonStep(descent, origin, goal), descent.at.exchanged > 0
    ending = "cycling"
    if not (descent.softening.share or (rough and suits_schur(descent.solver.system))):
        ending = block_principal_pivoting(step, goal.max_steps, rough=rough)
    if ending == "cycling":
        step.guard()
        block_principal_pivoting(step, goal.max_steps, rough=rough, patience=goal.max_steps)
    descent.steps = step.count
    return step.z


class _NewtonStep:
    """`free` covers the aggregates too."""

    def __init__(self, descent: Descent, origin: Origin, goal: Goal) -> None:
        system, self._origin, self._goal = descent.system, origin, goal
        self._descent, self._factor, self._is_guarded = descent, system.covariance.factor, False
        self._solver = factor_solver(descent.solver, system, descent.no_forecast)
        self._ahead = ROUGH if suits_schur(descent.solver.system) else _AHEAD
        self.z, self._moved = np.zeros(self._factor.shape[1]), np.zeros(len(origin.x))  # Uz
        self.count, self._gradient = 0, self._measure()
        self.free = self._free_now()

    def guard(self) -> None:
        self._is_guarded = True
        self._gradient = self._measure(self._descent.at.size)
        self.free = self._free_now()

    def infeasible(self) -> Flags:
        return (self._free_now() != self.free) & (self._size() > self._goal.target)

    def exchange(self, series: Flags) -> None:
        self.free ^= series

    def solve(self, rough: bool) -> None:
        self._step((self._ahead if self._is_guarded else ROUGH) * rough)
        if not (rough or self.infeasible().any()):
            self._step(0.0)  # removes rounding errors
        self.count += 1

    def _free_now(self) -> Flags:
        at = self._descent.at
        return np.append(~self._descent.held, at.now.side[len(at.u) :] == FREE)

    def _size(self) -> float:
        return self._descent.at.size + float(np.linalg.norm(self._gradient))

    def _measure(self, size: float = 0.0) -> Floats:
        """Return ψ's gradient. `size` is that of the residuals so far."""
        descent, (x, anchor, gradient) = self._descent, self._origin
        if self._is_guarded:
            descent.minimise(Goal(max(self._goal.target, self._ahead * size), BOUNDED_STEPS, True))
        at, precision = descent.at, self._solver.precision
        assert descent.box is not None
        pull = np.append(at.u * ~descent.no_forecast, -spread_down(descent.system.graph, at.u))
        free = pull + (x - anchor) * precision
        held = (at.now.x.clip(*descent.box[:2]) - anchor + self._moved) * precision
        return gradient + self.z + np.where(self._free_now(), free, held) @ self._factor

    def _step(self, accuracy: float) -> None:
        descent, size = self._descent, self._size()
        if size <= self._goal.target and not descent.at.is_all_free:
            return
        self._solver.yield_by(self.free.astype(float))
        equations = descent.equations(accuracy, 0.5 * self._goal.target)
        u_step, z_step = self._solver.solve(equations, self._gradient)
        change, slope = self._factor @ z_step, self._gradient @ z_step
        change[: len(u_step)] *= ~descent.no_forecast
        u, length, more = descent.at.u.copy(), 0.0, 1.0
        for _ in range(_SHORTENINGS):
            length, self.z = length + more, self.z + more * z_step
            self._moved += more * change
            descent.at.now.x[:] -= more * change
            unguarded = step_of(descent.system.graph, equations, u_step, 0)._replace(slope=0.0)
            descent.at = advance(descent.problem, descent.box, descent.at, unguarded)
            self._gradient = self._measure(size * length)
            turned = self._gradient @ z_step
            is_near = slope >= 0 or turned <= -_OVERSHOOT * slope
            if is_near or not (self._is_guarded and self.infeasible().any()):
                return
            share = float(np.clip(slope / (slope - turned), 0.3, 0.9))
            more, u_step = (share - 1) * length, (share - 1) * (descent.at.u - u)
