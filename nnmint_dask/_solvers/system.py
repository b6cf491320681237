"""A structure with its weights, and the work on them that all horizons share."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._hierarchy.graph import sum_linked
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._solvers.free_set import Links, find_links, inverse_diagonal, multiply
from nnmint_dask._solvers.preconditioner import (
    Correction,
    build_correction,
    factorise,
    precondition,
)
from nnmint_dask._solvers.tree import solve_tree
from nnmint_dask._weights.covariance import Covariance

Shared = TypeVar("Shared")

_DIRECT_RIDGE = 1e-14  # relative; conjugate gradients remove its effect


@dataclass(frozen=True)
class Goal:
    """What a solver is asked for."""

    tolerance: float
    max_iterations: int
    bounded: bool = True
    floor: float = 1.0  # the smallest scale that errors are measured against

    @property
    def target(self) -> float:
        """BPV aims well inside the tolerance: the last digits cost few products."""
        return max(self.tolerance * 1e-3, 1e-15)


class System:
    """A structure and a covariance. Threads may share one."""

    def __init__(self, structure: Structure, covariance: Covariance) -> None:
        self.structure, self.covariance = structure, covariance
        self.graph, self.variance = structure.graph, covariance.variance
        self.n_aggregates = structure.n_aggregates
        self._lock = threading.RLock()
        self._shared: dict[str, tuple[Any, Any]] = {}

    def shared(self, name: str, build: Callable[[], Shared], version: Any = None) -> Shared:
        """Return what `build` gives, built once. Only the latest `version` of a name is kept."""
        with self._lock:
            if name not in self._shared or self._shared[name][0] != version:
                self._shared.pop(name, None)
                self._shared[name] = (version, build())
            return self._shared[name][1]

    @property
    def links(self) -> Links:
        return self.shared("links", lambda: find_links(self.graph, self.structure.level))

    @property
    def correction(self) -> Correction:
        return self.shared("correction", lambda: build_correction(self.structure, self.variance))

    @property
    def budget(self) -> int:
        """The products after which a direct solve is likely to be quicker than going on."""
        return int(np.clip(self.n_aggregates // 4, 2_000, 50_000))


class StepMatrix:
    """A_F for one free set. Its preconditioner is exact on a tree, and nearly so if `direct`."""

    def __init__(self, system: System, free: Flags, direct: bool) -> None:
        self._system, self._direct = system, direct
        self._active = system.variance[system.n_aggregates :] * free
        self._own = sum_linked(system.graph, self._active)

    def multiply(self, vector: Floats) -> Floats:
        system, size = self._system, len(vector) + 1
        out, own = np.empty(size), self._own if system.structure.is_tree else np.empty(0)
        variances = (system.variance, self._active, own)
        multiply(system.graph, system.links, *variances, vector, np.empty(size), out)
        return out[:-1]

    def preconditioner(self) -> Callable[[Floats], Floats]:
        system, own = self._system, self._own
        if system.structure.is_tree:
            return lambda right: solve_tree(system.structure.parents, system.variance, own, right)
        scaling = inverse_diagonal(system.graph, system.variance, own)
        if self._direct:
            return self._factorised(np.sqrt(scaling))
        correction = system.correction

        def apply(right: Floats) -> Floats:
            out = np.empty(len(right))
            precondition(correction, scaling, right, out)
            return out

        return apply

    def _factorised(self, scale: Floats) -> Callable[[Floats], Floats]:
        from scipy import sparse

        system, n_aggregates = self._system, self._system.n_aggregates
        c = system.shared("aggregation", system.structure.aggregation_matrix)
        c = sparse.diags_array(scale) @ c
        own = system.variance[:n_aggregates] * scale**2 + _DIRECT_RIDGE
        bottom = sparse.diags_array(self._active)
        factors = factorise(sparse.diags_array(own) + c @ bottom @ c.T)
        return lambda right: scale * factors.solve(scale * right)


def conjugate_gradients(
    product: Callable[[Floats], Floats],
    smooth: Callable[[Floats], Floats],
    gap: Floats,
    limit: Floats,
    accuracy: float,
    budget: int,
) -> tuple[Floats, int]:
    """Solve to a relative `accuracy`, or until each residual is within its `limit`.

    This is the twin of the compiled loop, for operators that call BLAS or SuperLU.
    """
    step, residual, direction = np.zeros(len(gap)), gap.copy(), smooth(gap)
    energy = residual @ direction
    enough, used = energy * accuracy**2, 0
    while used < budget and energy > enough:
        image = product(direction)
        used += 1
        curvature = direction @ image
        if not curvature > 0:
            break
        step += energy / curvature * direction
        residual -= energy / curvature * image
        if (np.abs(residual) <= limit).all():
            break
        smoothed = smooth(residual)
        previous, energy = energy, residual @ smoothed
        direction = smoothed + energy / previous * direction
    return step, used
