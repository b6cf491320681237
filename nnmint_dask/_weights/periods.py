"""W over series and time, from one covariance for each kind of period.

A kind's residuals are its own, or else sums of those of shorter periods, or else scaled ones.
"""

import math
from collections.abc import Iterator, Mapping
from statistics import fmean
from typing import NamedTuple, Protocol

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._calendar.periods import Kind, Period, tiles, whole_periods
from nnmint_dask._errors import SeriesFault
from nnmint_dask._hierarchy.product import ProductStructure
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn
from nnmint_dask._weights.block_factor import Blocks, block_factor
from nnmint_dask._weights.covariance import Covariance
from nnmint_dask._weights.variance import Residuals, has_too_few


def over_time(
    product: ProductStructure,
    by_kind: Mapping[int, Covariance],
    source: Integers,
    hidden: Integers,
    shares: Floats,
) -> Covariance:
    """`source` has the period that gives each cell. A kind without forecasts needs no covariance.

    A `hidden` cell gets its share of its source's variance, and no correlation.
    """
    series, kind = product.series, product.timeline.kind
    diagonals = np.ones((2, kind.max() + 1, series.n_series))
    for k, covariance in by_kind.items():
        diagonals[:, k] = covariance.variance, covariance.diagonal()
    period, bottom = product.of_cells(source), product.of_cells(np.arange(series.n_bottom))
    bottom += series.n_aggregates
    variance = np.append(product.of_sums(diagonals[0, kind]), diagonals[0, kind[period], bottom])
    cells = hidden - product.n_aggregates
    variance[hidden] = shares * diagonals[1, kind[period[cells]], bottom[cells]]

    factor = None
    if correlated := {k: c.factor for k, c in by_kind.items() if c.factor is not None}:
        places = product.places(source, hidden)
        blocks = [Blocks(matrix, places[kind == k]) for k, matrix in correlated.items()]
        factor = block_factor(product.n_series, blocks)
    shrinkages = [c.shrinkage for c in by_kind.values() if c.shrinkage is not None]
    return Covariance(
        variance,
        factor,
        fmean(shrinkages) if shrinkages else None,
        floored=max((c.floored for c in by_kind.values()), default=0),
        imputed=max((c.imputed for c in by_kind.values()), default=0),
    )


class History(Protocol):
    """Residuals by kind of period."""

    kinds: list[Kind]  # shortest first

    def periods(self, kind: Kind) -> list[Period]: ...

    def values(self, kind: Kind) -> Floats: ...


class _Source(NamedTuple):
    """One way to get residuals for a kind of period, from those of `kind`."""

    kind: Kind
    values: Floats  # series × periods, with NaN for a gap
    periods: list[Period] | None  # or None, if the values are scaled


def is_new(history: Floats) -> Flags:
    return has_too_few((~np.isnan(history)).sum(axis=1))


def first_source(like: Period, past: History, has_rows: Flags) -> float:
    """Return the rank of the best source that has two residuals of some series, or infinity."""
    sources = enumerate(_sources(like, past, has_rows))
    return next((rank for rank, own in sources if not is_new(own.values).all()), math.inf)


def residuals_like(
    like: Period, past: History, has_rows: Flags, rank: float | None = None
) -> Residuals:
    """Return those for periods of one kind, of the series that have such rows.

    Shards give the `rank` of the whole problem's `first_source`.
    """
    for own, (kind, history, periods) in enumerate(_sources(like, past, has_rows)):
        if own == rank or (rank is None and not is_new(history).all()):
            if periods is None:
                _warn_of_scaling(like.kind, kind)
            else:
                for shorter in _shorter(kind, past):
                    _sum_into(history, periods, past, shorter, is_new(history) & has_rows)
            is_known = ~np.isnan(history)
            history[~is_known] = 0.0
            squares = np.einsum("it,it->i", history, history)
            history = np.compress(is_known.any(axis=0), history, axis=1)
            return Residuals(is_known.sum(axis=1), squares, history)
    raise SeriesFault(
        f"No series with a row for the period '{like.kind}' has two or more residuals of one kind",
        "Check that the residuals name the same series as the forecasts, "
        f"or use {spell('weights', 'wls_struct')}.",
    )


def _sources(like: Period, past: History, has_rows: Flags) -> Iterator[_Source]:
    """Yield the best first. Series that have no row of this kind get no residuals."""
    history = past.values(like.kind)
    history[~has_rows] = np.nan
    yield _Source(like.kind, history, past.periods(like.kind))
    for shorter in _shorter(like.kind, past):
        periods = whole_periods(like, past.periods(shorter))
        history = np.full((len(has_rows), len(periods)), np.nan)
        _sum_into(history, periods, past, shorter, has_rows)
        yield _Source(shorter, history, periods)
    length = like.kind.minutes
    for other in sorted(past.kinds, key=lambda kind: abs(math.log(kind.minutes / length))):
        history = past.values(other) * math.sqrt(length / other.minutes)
        history[~has_rows] = np.nan
        yield _Source(other, history, None)


def _shorter(kind: Kind, past: History) -> list[Kind]:
    return [other for other in reversed(past.kinds) if other < kind]


def _sum_into(
    history: Floats, periods: list[Period], past: History, shorter: Kind, lacking: Flags
) -> None:
    """Give the `lacking` series, for each of the `periods`, the sum of their shorter ones."""
    if lacking.any():
        values = past.values(shorter)
        for k, filling in enumerate(tiles(periods, past.periods(shorter))):
            history[lacking, k] = values[:, filling].sum(axis=1)[lacking] if filling else np.nan


def _warn_of_scaling(kind: Kind, other: Kind) -> None:
    warn(
        "scaled-variances",
        f"The residuals give fewer than two whole periods of the kind '{kind}', so its variances "
        "are another kind's, scaled by length",
        example=f"from '{other}', times {kind.minutes / other.minutes:.3g}",
        remedy="Give residuals of that kind, or a longer history of shorter periods.",
    )
