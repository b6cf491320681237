"""Scores of base and reconciled forecasts on the same rows: errors, pinball loss and coverage."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple, Self

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._options.quantile_names import quantile_suffix

_USUAL = (0.8, 0.95, 0.5)
_TIE = 1e-12  # an actual this close to a quantile, relative to its size, is on it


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
class PlanMeasure(Measure):
    plan: float | None = None
    plan_change_percent: float | None = None  # from the reconciled forecasts


def _measure(base: float, reconciled: float, plan: float | None = None) -> Measure:
    measure = Measure.of(base, reconciled)
    if plan is None:
        return measure
    step = Measure.of(reconciled, plan)
    return PlanMeasure(
        **vars(measure), plan=step.reconciled, plan_change_percent=step.change_percent
    )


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
        squared, absolute, signed = (sums[3:].reshape(-1, 3).T / (counts[1] or math.nan)).tolist()
        return cls(
            *counts,
            rmse=_measure(*map(math.sqrt, squared)),
            mae=_measure(*absolute),
            bias=_measure(*signed),
        )


def error_terms(
    base: Floats | None, results: Sequence[Floats], actual: Floats
) -> Iterator[Floats | Flags]:
    """Yield three counts, then the squared, absolute and signed errors of each forecast.

    The `results` are the reconciled forecasts, and the plan if there is one.
    Terms come one at a time, so that memory holds few. With no base at all, its terms are NaN.
    """
    is_known = ~np.isnan(actual)
    is_compared = is_known if base is None else is_known & ~np.isnan(base)
    yield from count_terms(is_known, is_compared)
    for forecast in (np.nan if base is None else base, *results):
        error = np.where(is_compared, forecast - actual, 0.0)
        with np.errstate(over="ignore"):
            squared = error**2
        yield squared
        yield np.abs(error)
        yield error


class Interval(NamedTuple):
    """Its ends are places among the quantiles."""

    name: str
    nominal: float  # the share of actuals that it should hold
    lower: int | None  # None if it is open below
    upper: int


def intervals_of(probabilities: Sequence[float]) -> list[Interval]:
    """Pair each p with 1 − p. One without a partner is an upper limit; the median only if alone."""
    exact, intervals = [Decimal(repr(p)) for p in probabilities], []
    places = {p: place for place, p in enumerate(exact)}
    for place, p in enumerate(exact):
        if 1 - p not in places or len(exact) == 1:
            intervals.append(Interval(f"up to {quantile_suffix(float(p))}", float(p), None, place))
        elif p > 1 - p:
            name = f"{(100 * (2 * p - 1)).normalize():f}%"
            intervals.append(Interval(name, float(2 * p - 1), places[1 - p], place))
    return sorted(intervals, key=lambda interval: interval.nominal)


def shown_intervals(probabilities: Sequence[float]) -> list[Interval]:
    """Return those that tables and charts have room for: the nearest to the usual three."""
    intervals = intervals_of(probabilities)
    others = list(intervals)
    for usual in _USUAL[: len(others)]:
        others.remove(min(others, key=lambda one: (abs(one.nominal - usual), one.lower is None)))
    return [interval for interval in intervals if interval not in others]


@dataclass(frozen=True)
class Coverage:
    """The share of actuals that something should hold, and the shares that it did."""

    nominal: float
    base: float | None
    reconciled: float | None

    @classmethod
    def of(cls, nominal: float, shares: Floats) -> Self:
        base, reconciled = (None if math.isnan(share) else share for share in shares.tolist())
        return cls(nominal, base, reconciled)


@dataclass(frozen=True)
class OneQuantile:
    pinball: Measure
    at_or_below: Coverage


@dataclass(frozen=True)
class QuantileScores(Counts):
    pinball: Measure
    scaled_crps: Measure
    coverage: dict[str, Coverage]  # by interval
    by_quantile: dict[str, OneQuantile]


class QuantileScorer:
    """Makes terms of forecasts, and scores of the terms' sums."""

    def __init__(self, probabilities: Sequence[float]) -> None:
        self._probabilities, self._intervals = probabilities, intervals_of(probabilities)

    def terms(
        self, base: Floats | None, reconciled: Floats, actual: Floats
    ) -> Iterator[Floats | Flags]:
        """Quantiles are probabilities × horizons × series. With no base at all, its terms are NaN.

        After the counts and |actual| come, for each forecast: every quantile's loss, whether the
        actual is at or below it, and whether each interval holds it.
        """
        is_known = ~np.isnan(actual)
        is_compared = is_known if base is None else is_known & ~np.isnan(base).any(axis=0)
        yield from count_terms(is_known, is_compared)
        yield np.where(is_compared, np.abs(actual), 0.0)
        actual = np.where(is_compared, actual, np.nan)
        if base is None:
            count = 2 * len(self._probabilities) + len(self._intervals)
            yield from [np.full(actual.shape, np.nan)] * count
        else:
            yield from self._terms_of(base, actual)
        yield from self._terms_of(reconciled, actual)

    def _terms_of(self, quantiles: Floats, actual: Floats) -> Iterator[Floats | Flags]:
        least, most = actual - _TIE * np.abs(actual), actual + _TIE * np.abs(actual)
        for p, quantile in zip(self._probabilities, quantiles, strict=True):
            miss = actual - quantile
            yield np.fmax(np.maximum(p * miss, (p - 1) * miss), 0.0)  # 0 for NaN
        for quantile in quantiles:
            yield least <= quantile
        for _, _, lower, upper in self._intervals:
            yield (least <= quantiles[upper]) & (lower is None or most >= quantiles[lower])

    def scores(self, sums: Floats) -> QuantileScores:
        counts, n = Counts.numbers(sums), len(self._probabilities)
        compared = counts[1] or math.nan
        means = sums[4:].reshape(2, -1).T / compared  # a row of (base, reconciled) for each term
        losses, below, inside = means[:n], means[n : 2 * n], means[2 * n :]
        pinball, mean_actual = losses.mean(axis=0), sums[3] / compared
        return QuantileScores(
            *counts,
            pinball=Measure.of(*pinball.tolist()),
            scaled_crps=Measure.of(*(2 * pinball / (mean_actual or math.nan)).tolist()),
            coverage={
                interval.name: Coverage.of(interval.nominal, shares)
                for interval, shares in zip(self._intervals, inside, strict=True)
            },
            by_quantile={
                quantile_suffix(p): OneQuantile(Measure.of(*loss.tolist()), Coverage.of(p, shares))
                for p, loss, shares in zip(self._probabilities, losses, below, strict=True)
            },
        )
