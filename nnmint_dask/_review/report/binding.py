"""One value column's fixed rows and binding bounds, as a summary that adds up across tasks."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._review.evaluate.sums import LevelTimeSums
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
    fixed: TopSeries = field(default_factory=lambda: TopSeries(_LISTED_SERIES))
    n_fixed: int = 0

    def record(self, horizons: OutputHorizons, model: int, base_sums: Floats) -> None:
        """`base_sums` stand in for the base forecasts that are null."""
        options = horizons.part.options
        if not (options.fixed or options.limit_columns):
            return
        base, reconciled = horizons.base(model), horizons.reconciled(model)
        base, is_fixed = np.where(np.isnan(base), base_sums, base), _is_fixed(horizons)
        self.n_fixed += int(is_fixed.sum())
        self.fixed.record(horizons, model, np.fmax(abs(reconciled), _LEAST_SCORE) * is_fixed, base)
        if (bounds := horizons.bounds()) is None:
            return
        distance = np.nan_to_num(np.abs(reconciled - base))
        has_lower = np.isfinite(bounds.lower) & (bounds.lower != 0) & ~is_fixed
        has_upper = np.isfinite(bounds.upper) & ~is_fixed
        near = _ROUNDING * np.abs(reconciled)
        at_lower = has_lower & (reconciled <= bounds.lower + near)
        at_upper = has_upper & (reconciled >= bounds.upper - near)
        moved = distance * (at_lower | at_upper)
        self.counts.add_terms(horizons, [has_lower, at_lower, has_upper, at_upper, moved])
        scores = np.maximum(distance, _LEAST_SCORE)
        self.at_lower.record(horizons, model, scores * at_lower, base)
        self.at_upper.record(horizons, model, scores * at_upper, base)

    def add(self, other: "Binding") -> None:
        self.counts.add(other.counts)
        self.at_lower.add(other.at_lower.best)
        self.at_upper.add(other.at_upper.best)
        self.fixed.add(other.fixed.best)
        self.n_fixed += other.n_fixed


def _is_fixed(horizons: OutputHorizons) -> Flags:
    """Mark the rows that `fixed` marks, and those whose two bounds are equal."""
    given, is_fixed = horizons.columns.bounds, np.zeros(horizons.rows.shape, bool)
    if given.fixed is not None:
        is_fixed |= horizons.take(given.fixed, False)
    if given.lower is not None and given.upper is not None:
        is_fixed |= horizons.take(given.lower) == horizons.take(given.upper)
    return is_fixed
