"""A structure with its weights, and the work on them that all horizons share."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._hierarchy.graph import sum_up
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._solvers.bpv.steps.cholesky import Pattern, pattern_of
from nnmint_dask._solvers.bpv.steps.coarse import find_forest
from nnmint_dask._solvers.bpv.steps.crossed import Correction, build_correction
from nnmint_dask._solvers.bpv.steps.equations import Links, links_of
from nnmint_dask._solvers.bpv.steps.forest import Forest
from nnmint_dask._solvers.bpv.steps.grid import Grid, suits_a_grid
from nnmint_dask._weights.covariance import Covariance

Shared = TypeVar("Shared")

ROUND_STEPS = 50  # after these, the certificate judges whether a round is getting anywhere
# Tight bounds on sums take many short steps. A diagonal problem that is left unsolved would mislead
# the next round, or the search over z.
BOUNDED_STEPS = 500
# Relative. The next round moves the forecast to the sum, and so gains as many digits as this has.
_NO_FORECAST_VARIANCE = 1e5


class Goal(NamedTuple):
    """What one round of BPV is asked for."""

    target: float  # for the residual's norm in D⁻¹
    max_steps: int
    nonnegative: bool


class _Store:
    """Keeps what is built once. Threads may share one."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._shared: dict[str, tuple[Any, Any]] = {}

    def shared(self, name: str, build: Callable[[], Shared], version: Any = None) -> Shared:
        """Return what `build` gives, built once. Only the latest `version` of a name is kept."""
        with self._lock:
            if name not in self._shared or self._shared[name][0] != version:
                self._shared.pop(name, None)
                self._shared[name] = (version, build())
            return self._shared[name][1]


_of_structures: WeakKeyDictionary[Structure, _Store] = WeakKeyDictionary()


class System(_Store):
    """A structure and a covariance."""

    def __init__(self, structure: Structure, covariance: Covariance) -> None:
        super().__init__()
        self.structure, self.covariance = structure, covariance
        self.graph, self.variance = structure.graph, covariance.variance
        self.n_aggregates = structure.n_aggregates
        self._of_structure = _of_structures.setdefault(structure, _Store())

    def without(self, absent: Flags) -> "System":
        """Return the system that lacks these aggregates."""

        def build() -> System:
            kept = np.append(~absent, np.ones(self.structure.n_bottom, bool))
            return System(self.structure.without(absent), self.covariance.of(kept))

        return self.shared("reduced", build, absent.tobytes()) if absent.any() else self

    def given(self, fixed: Flags) -> "System":
        """Return the system in which these series have no error."""
        return self.shared(
            "conditional",
            lambda: self.with_covariance(self.covariance.given(fixed)),
            fixed.tobytes(),
        )

    def without_forecasts(self, no_forecast: Flags) -> tuple["System", Floats]:
        """Return a system in which these aggregates' forecasts hardly count, and its deviations.

        Each gets the deviation of its bottom series' sum, or where they are correlated the most
        that it could be, and a far larger variance.
        """

        def build() -> tuple[System, Floats]:
            deviation, variance = self.deviation.copy(), self.variance.copy()
            places, bottom = np.flatnonzero(no_forecast), deviation[self.n_aggregates :]
            power = 2 if self.covariance.factor is None else 1
            summed = sum_up(self.graph, bottom**power)[places] ** (1 / power)
            deviation[places] = np.where(summed > 0, summed, deviation[places])
            variance[places] = _NO_FORECAST_VARIANCE * deviation[places] ** 2
            return self.with_covariance(replace(self.covariance, variance=variance)), deviation

        return self.shared("no forecasts", build, no_forecast.tobytes())

    def with_covariance(self, covariance: Covariance) -> "System":
        return System(self.structure, covariance)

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
        return self._of_structure.shared("links", lambda: links_of(self.structure))

    @property
    def forest(self) -> Forest | None:
        return self._of_structure.shared("forest", lambda: find_forest(self.structure))

    @property
    def pattern(self) -> Pattern | None:
        return self._of_structure.shared("pattern", lambda: pattern_of(self.structure))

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
        return min(max(self.n_aggregates // 4, 2_000), 50_000)
