"""The residuals of each kind of period: its own, or else sums of those of shorter periods."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._calendar.kinds import Kind
from nnmint_dask._calendar.periods import Period
from nnmint_dask._calendar.tiling import tiles, whole_periods
from nnmint_dask._errors import SeriesFault
from nnmint_dask._hierarchy.scope import Scope
from nnmint_dask._options import TableOptions
from nnmint_dask._spelling import spell
from nnmint_dask._tables.match_stretches import Stretches
from nnmint_dask._tables.period_history import PeriodHistory
from nnmint_dask._warnings import warn
from nnmint_dask._weights.covariance import Covariance
from nnmint_dask._weights.periods import over_time
from nnmint_dask._weights.variance import Residuals, has_too_few


def covariance_over_time(
    past: PeriodHistory, stretches: Stretches, kinds: Sequence[int], options: TableOptions
) -> Covariance:
    """Return W, with an estimate for each of the stretch's `kinds`. Faults name its series."""
    arranged, kind_of, by_kind = stretches.arranged, stretches.product.timeline.kind, {}
    for k in kinds:
        has_rows = (arranged.rows[kind_of == k] >= 0).any(axis=0)
        like = arranged.stretch.periods[int(np.argmax(kind_of == k))]
        residuals = residuals_like(like, past, has_rows, arranged.catalog.structure)
        try:
            estimate = options.weighting.covariance(arranged.catalog.structure, residuals)
        except SeriesFault as fault:
            fault.what += f", for the period '{arranged.stretch.kinds[k]}',"
            raise
        by_kind[k] = replace(estimate, imputed=estimate.imputed - int((~has_rows).sum()))
    return over_time(
        stretches.product, by_kind, arranged.source, stretches.hidden, stretches.shares
    )


def residuals_like(like: Period, past: PeriodHistory, has_rows: Flags, scope: Scope) -> Residuals:
    """Return those for periods of one kind, of the series that have such rows."""
    history = _usable(past, like, has_rows, scope)
    is_known = ~np.isnan(history)
    history[~is_known] = 0.0
    squares = np.einsum("it,it->i", history, history)
    history = np.compress(is_known.any(axis=0), history, axis=1)
    return Residuals(is_known.sum(axis=1), squares, history)


def is_new(history: Floats) -> Flags:
    return has_too_few((~np.isnan(history)).sum(axis=1))


def _usable(past: PeriodHistory, like: Period, has_rows: Flags, scope: Scope) -> Floats:
    """Return series × periods for the series that have rows of this kind, with NaN for a gap."""
    history = _own_or_summed(past, like, has_rows, scope)
    if scope.total(~is_new(history)):
        return history
    length = like.kind.minutes
    for other in sorted(past.kinds, key=lambda kind: abs(math.log(kind.minutes / length))):
        history = past.values(other) * math.sqrt(length / other.minutes)
        history[~has_rows] = np.nan
        if scope.total(~is_new(history)):
            _warn_of_scaling(like.kind, other)
            return history
    raise SeriesFault(
        f"No series with a row for the period '{like.kind}' has two or more residuals of one kind",
        "Check that the residuals name the same series as the forecasts, "
        f"or use {spell('weights', 'wls_struct')}.",
    )


def _own_or_summed(past: PeriodHistory, like: Period, has_rows: Flags, scope: Scope) -> Floats:
    windows, history = past.periods(like.kind), past.values(like.kind)
    for shorter in (kind for kind in reversed(past.kinds) if kind < like.kind):
        if not scope.total(lacking := is_new(history) & has_rows):
            break
        if not scope.total(has_rows & ~lacking):  # then its own periods are of no use
            windows = whole_periods(like, past.periods(shorter))
            history = np.full((len(history), len(windows)), np.nan)
        values = past.values(shorter)
        for k, filling in enumerate(tiles(windows, past.periods(shorter))):
            history[lacking, k] = values[:, filling].sum(axis=1)[lacking] if filling else np.nan
    history[~has_rows] = np.nan
    return history


def _warn_of_scaling(kind: Kind, other: Kind) -> None:
    warn(
        "scaled-variances",
        f"The residuals give fewer than two whole periods of the kind '{kind}', so its variances "
        "are another kind's, scaled by length",
        example=f"from '{other}', times {kind.minutes / other.minutes:.3g}",
        remedy="Give residuals of that kind, or a longer history of shorter periods.",
    )
