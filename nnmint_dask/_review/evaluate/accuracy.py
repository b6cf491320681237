"""Errors of the base and the reconciled forecasts, on the same rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._review.evaluate.sums import LevelTimeSums
from nnmint_dask._review.reading import OutputHorizons


@dataclass(frozen=True)
class Measure:
    """None stands for what cannot be computed: nothing was compared, or the base is 0."""

    base: float | None = None
    reconciled: float | None = None
    change_percent: float | None = None  # in magnitude, so negative is better for bias too

    @classmethod
    def of(cls, base: float, reconciled: float) -> Self:
        if not math.isfinite(base) or not math.isfinite(reconciled):
            return cls()
        return cls(base, reconciled, 100 * (abs(reconciled / base) - 1) if base else None)


@dataclass(frozen=True)
class Scores:
    forecasts: int
    compared: int
    without_actual: int
    without_base: int  # among those with an actual
    rmse: Measure
    mae: Measure
    bias: Measure

    @classmethod
    def of(cls, sums: Floats) -> Self:
        """`sums` are those of `_error_terms`."""
        forecasts, known, compared = map(int, sums[:3])
        base, reconciled = (sums[3:].reshape(2, 3) / (compared or math.nan)).tolist()
        return cls(
            forecasts,
            compared,
            forecasts - known,
            known - compared,
            rmse=Measure.of(math.sqrt(base[0]), math.sqrt(reconciled[0])),
            mae=Measure.of(base[1], reconciled[1]),
            bias=Measure.of(base[2], reconciled[2]),
        )


@dataclass(frozen=True)
class Accuracy:
    """The scores of one value column. Levels run from the top down, and horizons by time."""

    overall: Scores
    by_level: dict[str, Scores]
    by_horizon: dict[str, Scores]
    by_level_and_horizon: dict[str, dict[str, Scores]]

    @classmethod
    def of(cls, errors: "ErrorSums") -> Self:
        cells, times = errors.cells, errors.times
        return cls(
            Scores.of(errors.overall()),
            {level: Scores.of(sums) for level, sums in errors.by_level().items()},
            {time: Scores.of(sums) for time, sums in errors.by_time().items()},
            {
                level: {t: Scores.of(cells[level, t]) for t in times if (level, t) in cells}
                for level in errors.levels
            },
        )


class ErrorSums(LevelTimeSums):
    """Sums of `_error_terms`."""

    def record(self, horizons: OutputHorizons, model: int, actual: Floats | None) -> None:
        if actual is not None:
            terms = _error_terms(horizons.base(model), horizons.reconciled(model), actual)
            self.add_terms(horizons, terms)


def _error_terms(base: Floats, reconciled: Floats, actual: Floats) -> Iterator[Floats | Flags]:
    """Yield three counts, then the squared, absolute and signed errors of both forecasts.

    They come one at a time, so that memory holds few.
    """
    is_known = ~np.isnan(actual)
    is_compared = is_known & ~np.isnan(base)
    yield np.ones(base.shape)
    yield is_known
    yield is_compared
    for forecast in (base, reconciled):
        error = np.where(is_compared, forecast - actual, 0.0)
        with np.errstate(over="ignore"):
            squared = error**2
        yield squared
        yield np.abs(error)
        yield error
