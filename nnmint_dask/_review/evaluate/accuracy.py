"""Errors of the base and the reconciled forecasts, on the same rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from nnmint_dask._arrays import Flags, Floats


@dataclass(frozen=True)
class Measure:
    """None stands for what cannot be computed: nothing was compared, or the base is 0."""

    base: float | None = None
    reconciled: float | None = None
    change_percent: float | None = None  # in magnitude, so negative is better for bias too

    @classmethod
    def of(cls, base: float, reconciled: float) -> Self:
        if not math.isfinite(reconciled) or math.isinf(base):
            return cls()
        if math.isnan(base):  # there is no base
            return cls(reconciled=reconciled)
        return cls(base, reconciled, 100 * (abs(reconciled / base) - 1) if base else None)


@dataclass(frozen=True)
class Counts:
    forecasts: int
    compared: int
    without_actual: int
    without_base: int  # among those with an actual

    @staticmethod
    def numbers(sums: Floats) -> tuple[int, int, int, int]:
        """Return the fields, from sums that start with those of `count_terms`."""
        forecasts, known, compared = map(int, sums[:3])
        return forecasts, compared, forecasts - known, known - compared


def count_terms(is_known: Flags, is_compared: Flags) -> tuple[Floats | Flags, ...]:
    return np.ones(is_known.shape), is_known, is_compared


@dataclass(frozen=True)
class Scores(Counts):
    rmse: Measure
    mae: Measure
    bias: Measure

    @classmethod
    def of(cls, sums: Floats) -> Self:
        """`sums` are those of `error_terms`."""
        counts = Counts.numbers(sums)
        base, reconciled = (sums[3:].reshape(2, 3) / (counts[1] or math.nan)).tolist()
        return cls(
            *counts,
            rmse=Measure.of(math.sqrt(base[0]), math.sqrt(reconciled[0])),
            mae=Measure.of(base[1], reconciled[1]),
            bias=Measure.of(base[2], reconciled[2]),
        )


def error_terms(base: Floats, reconciled: Floats, actual: Floats) -> Iterator[Floats | Flags]:
    """Yield three counts, then the squared, absolute and signed errors of both forecasts.

    They come one at a time, so that memory holds few.
    """
    is_known = ~np.isnan(actual)
    is_compared = is_known & ~np.isnan(base)
    yield from count_terms(is_known, is_compared)
    for forecast in (base, reconciled):
        error = np.where(is_compared, forecast - actual, 0.0)
        with np.errstate(over="ignore"):
            squared = error**2
        yield squared
        yield np.abs(error)
        yield error
