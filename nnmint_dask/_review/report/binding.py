"""The bounds that bind in one value column, as a summary that adds up across tasks."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._review.evaluate.sums import LevelTimeSums
from nnmint_dask._review.limits import Limits
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._review.report.top_series import TopSeries

_LISTED_SERIES = 12  # for each side
_ROUNDING = 1e-9  # relative; a sum that is held at its bound may lie just within it
_LEAST_SCORE = np.finfo(float).tiny  # lists a series that did not move, or has no base


class BoundCounts(NamedTuple):
    """Sums over some forecasts."""

    lower: float
    at_lower: float
    upper: float
    at_upper: float
    moved: float  # |reconciled − base| of those that bind


@dataclass
class Binding:
    counts: LevelTimeSums = field(default_factory=LevelTimeSums)
    at_lower: TopSeries = field(default_factory=lambda: TopSeries(_LISTED_SERIES))
    at_upper: TopSeries = field(default_factory=lambda: TopSeries(_LISTED_SERIES))

    def record(self, horizons: OutputHorizons, model: int, base_sums: Floats) -> None:
        """`base_sums` stand in for the base forecasts that are null."""
        if (limits := Limits.of(horizons)) is None:
            return
        base, reconciled, fixed = horizons.base(model), horizons.reconciled(model), horizons.fixed()
        base = np.where(np.isnan(base), base_sums, base)
        distance = np.nan_to_num(np.abs(reconciled - base))
        is_free = True if fixed is None else ~fixed
        has_lower = np.isfinite(limits.lower) & (limits.lower != 0) & is_free
        has_upper = np.isfinite(limits.upper) & is_free
        near = _ROUNDING * np.abs(reconciled)
        at_lower = has_lower & (reconciled <= limits.lower + near)
        at_upper = has_upper & (reconciled >= limits.upper - near)
        # Where the two are equal, the one that the base forecast was beyond holds it.
        at_lower &= ~(at_upper & (base > reconciled))
        at_upper &= ~at_lower
        moved = distance * (at_lower | at_upper)
        self.counts.add_terms(horizons, [has_lower, at_lower, has_upper, at_upper, moved])
        scores = np.maximum(distance, _LEAST_SCORE)
        self.at_lower.record(horizons, model, scores * at_lower, base)
        self.at_upper.record(horizons, model, scores * at_upper, base)

    def add(self, other: "Binding") -> None:
        self.counts.add(other.counts)
        self.at_lower.add(other.at_lower.best)
        self.at_upper.add(other.at_upper.best)
