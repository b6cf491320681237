"""A structure with its weights, and the work on them that all horizons share."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._solvers.bpv.periods.grid import Grid, suits_a_grid
from nnmint_dask._solvers.bpv.steps.preconditioner import Correction, build_correction
from nnmint_dask._solvers.bpv.steps.products import Links, find_links
from nnmint_dask._weights.covariance import Covariance

Shared = TypeVar("Shared")


class Goal(NamedTuple):
    """What one round of BPV is asked for."""

    target: float  # for the residual's norm in D⁻¹
    max_steps: int
    nonnegative: bool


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

    def without(self, absent: Flags) -> "System":
        """Return the system that lacks these aggregates."""

        def build() -> System:
            kept = np.append(~absent, np.ones(self.structure.n_bottom, bool))
            return System(self.structure.without(absent), self.covariance.of(kept))

        return self.shared("reduced", build, absent.tobytes()) if absent.any() else self

    def with_covariance(self, covariance: Covariance) -> "System":
        """Return the system with another W, and what depends on the structure alone."""
        system = System(self.structure, covariance)
        if not self.structure.is_tree:
            system.shared("links", lambda: self.links)
        return system

    @property
    def deviation(self) -> Floats:
        """√W_ii."""
        return self.shared("deviation", lambda: np.sqrt(self.covariance.diagonal()))

    @property
    def leverage(self) -> Floats:
        """W_ii / D_i, or 0 for a fixed series."""
        variance = self.variance
        return self.shared(
            "leverage", lambda: self.deviation**2 / np.where(variance > 0, variance, np.inf)
        )

    @property
    def links(self) -> Links:
        return self.shared("links", lambda: find_links(self.graph, self.structure.level))

    @property
    def correction(self) -> Correction:
        return self.shared("correction", lambda: build_correction(self.structure, self.variance))

    @property
    def grid(self) -> Grid | None:
        """The system as periods × series, if it is better solved so."""
        structure: Any = self.structure
        return self.shared(
            "grid", lambda: Grid(structure, self.variance) if suits_a_grid(structure) else None
        )

    @property
    def budget(self) -> int:
        """The products after which a direct solve is likely to be quicker than going on."""
        return int(np.clip(self.n_aggregates // 4, 2_000, 50_000))
