"""The linear system of one BPV step, for the solvers that run outside compiled code."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._hierarchy.graph import sum_linked
from nnmint_dask._solvers.bpv.compiled.crossed import ROUNDING
from nnmint_dask._solvers.bpv.steps.preconditioner import factorise, precondition, whiten_identities
from nnmint_dask._solvers.bpv.steps.products import inverse_diagonal, multiply
from nnmint_dask._solvers.bpv.steps.tree import solve_tree, whiten_tree
from nnmint_dask._solvers.system import System

_DIRECT_RIDGE = 1e-14  # relative; conjugate gradients remove its effect
_BLOCK = 2**16  # values scaled at a time, to stay within the cache


class StepMatrix:
    """A_F and its preconditioner P, which is exact on a tree, and nearly so if `direct`."""

    def __init__(self, system: System, free: Flags, direct: bool) -> None:
        self._system, self._is_tree = system, system.structure.is_tree
        self.aggregate_variance = system.variance[: system.n_aggregates]
        self._active = system.variance[system.n_aggregates :] * free
        self._own = sum_linked(system.graph, self._active)
        self._scaling = inverse_diagonal(system.graph, system.variance, self._own)
        self._factors = self._factorised() if direct and not self._is_tree else None

    def _factorised(self) -> Any:
        from scipy import sparse

        system = self._system
        c = system.shared("aggregation", system.structure.aggregation_matrix)
        c = sparse.diags_array(np.sqrt(self._scaling)) @ c
        own = self.aggregate_variance * self._scaling + _DIRECT_RIDGE
        return factorise(sparse.diags_array(own) + c @ sparse.diags_array(self._active) @ c.T)

    def multiply(self, vector: Floats) -> Floats:
        system, size = self._system, len(vector) + 1
        out, own = np.empty(size), self._own if self._is_tree else np.empty(0)
        variances = (system.variance, self._active, own)
        multiply(system.graph, system.links, *variances, vector, np.empty(size), out)
        return out[:-1]

    def smooth(self, right: Floats) -> Floats:
        """Return P `right`."""
        system = self._system
        if self._is_tree:
            return solve_tree(system.structure.parents, system.variance, self._own, right)
        if self._factors is not None:
            scale = np.sqrt(self._scaling)
            return scale * self._factors.solve(scale * right)
        out = np.empty(len(right))
        precondition(system.correction, self._scaling, right, out)
        return out

    def gram(self, v: Floats) -> Floats:
        """Return Vᵀ P V."""
        system, scale = self._system, np.sqrt(self._scaling)[:, None]
        if self._is_tree:
            white = np.zeros((len(v) + 1, v.shape[1]))
            whiten_tree(system.structure.parents, system.variance, self._own, v, white)
            return white[:-1].T @ white[:-1]
        if self._factors is not None:
            return (scale * v).T @ self._factors.solve(scale * v)
        white = whiten_identities(system.correction, v)
        gram, step = white.T @ white, max(256, _BLOCK // v.shape[1])
        for first in range(0, len(v), step):
            white = v[first : first + step] * scale[first : first + step]
            gram += white.T @ white
        return gram


def conjugate_gradients(
    matrix: StepMatrix,
    gap: Floats,
    target: float,
    accuracy: float,
    budget: int,
    low_rank: Callable[[Floats], Floats] | None = None,
) -> tuple[Floats, int]:
    """Solve (A_F + L) step = gap to a relative `accuracy`, or until the residual meets `target`.

    This is the twin of the compiled loop, for operators that call BLAS or SuperLU. The
    preconditioner is (P⁻¹ + L)⁻¹. For z that times a residual r, `low_rank(P r)` gives L z, from
    which both z = P (r − L z) and the product with L follow.
    """

    def smooth(residual: Floats) -> tuple[Floats, Floats | float]:
        if low_rank is None:
            return matrix.smooth(residual), 0.0
        taken = low_rank(matrix.smooth(residual))
        return matrix.smooth(residual - taken), taken

    step, residual = np.zeros(len(gap)), gap.copy()
    direction, low_rank_image = smooth(gap)
    energy = residual @ direction
    enough, used = energy * max(accuracy, ROUNDING) ** 2, 0
    while used < budget and energy > enough:
        image = matrix.multiply(direction) + low_rank_image
        used += 1
        curvature = direction @ image
        if not curvature > 0:
            break
        step += energy / curvature * direction
        residual -= energy / curvature * image
        if residual @ (residual / matrix.aggregate_variance) <= target**2:
            break
        smoothed, taken = smooth(residual)
        previous, energy = energy, residual @ smoothed
        direction = smoothed + energy / previous * direction
        low_rank_image = taken + energy / previous * low_rank_image
    return step, used
