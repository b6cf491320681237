"""How far one value column's whole units drifted, as a summary that adds up across tasks."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nnmint_dask._review.evaluate.sums import LevelTimeSums
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._review.report.top_series import TopSeries
from nnmint_dask._review.units import drifts, unkept_bounds


class DriftSums(NamedTuple):
    """Sums over some forecasts."""

    forecasts: float
    drift: float  # |units − reconciled|
    beyond_one: float
    reconciled: float
    units: float


@dataclass
class Rounding:
    sums: LevelTimeSums = field(default_factory=LevelTimeSums)
    worst: TopSeries = field(default_factory=lambda: TopSeries(1))
    unkept: int = 0  # fixed values and bounds

    def record(self, horizons: OutputHorizons, model: int) -> None:
        if not horizons.part.options.whole_units:
            return
        drift, values = drifts(horizons, model), (horizons.reconciled(model), horizons.units(model))
        self.sums.add_terms(horizons, [np.ones(drift.shape), drift, drift > 1, *values])
        self.worst.record(horizons, model, drift)
        self.unkept += sum(violation.count for violation in unkept_bounds(horizons, model))

    def add(self, other: "Rounding") -> None:
        self.sums.add(other.sums)
        self.worst.add(other.worst.best)
        self.unkept += other.unkept
