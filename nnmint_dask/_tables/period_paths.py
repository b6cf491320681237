"""Residuals for the draws of a stretch, which form paths over time.

Each draw runs through consecutive periods of the shortest kind. A longer row takes its series' sum
over that path or, where it has enough residuals of its own kind, those in the order of the sums.
"""

from datetime import datetime, timedelta
from functools import cache

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._calendar.kinds import Kind
from nnmint_dask._draws.chance import ranked_like, series_streams
from nnmint_dask._draws.past import MIN_PERIODS, fill_gaps
from nnmint_dask._errors import SeriesFault, counted
from nnmint_dask._hierarchy.graph import sum_up
from nnmint_dask._options import Recipe, TableOptions
from nnmint_dask._spelling import spell
from nnmint_dask._tables.match_stretches import Stretches
from nnmint_dask._tables.period_history import PeriodHistory
from nnmint_dask._tables.period_residuals import is_new
from nnmint_dask._warnings import warn

_LONG = 0.25  # of the residuals. Paths go round them, which takes that share of a sum's variance.


def residual_paths(
    past: PeriodHistory,
    stretches: Stretches,
    streams: Integers,
    recipe: Recipe,
    options: TableOptions,
) -> tuple[Floats, list[str]]:
    """Return the stretch's rows × periods, with NaN for a new item, and the periods' starts.

    Column t is the path that starts in period t. `streams` are those of the catalog's series.
    """
    product, stretch = stretches.product, stretches.arranged.stretch
    structure, n_aggregates = product.series, product.series.n_aggregates
    kind, steps = _shortest(past, n_aggregates)
    first = 0 if recipe.source == "sample" else max(steps.shape[1] - options.draws, 0)
    is_lacking = fill_gaps(steps, first, streams)
    steps = np.where(is_lacking[:, None], 0.0, steps[:, first:])
    if len(lacking := np.flatnonzero(is_lacking[:n_aggregates])):
        for column in steps.T:
            column[lacking] = sum_up(structure.graph, column[n_aggregates:].copy())[lacking]
    longest = max(stretch.periods, key=lambda period: period.end - period.start)
    if _steps_in(longest.end - longest.start, kind) > max(_LONG * steps.shape[1], 1):
        _warn_of_short_history(longest.kind, steps.shape[1], kind)

    own_residuals = cache(lambda own: _evenly_spaced(past.values(own), steps.shape[1]))

    def paths(start: datetime, end: datetime, own: Kind | None, layer: int) -> Floats:
        sums = _sums(steps, start - stretch.cuts[0], end - start, kind)
        values = np.where(is_lacking[:, None], np.nan, sums)
        if own != kind and own in past.kinds:
            has_own, ascending = own_residuals(own)
            if recipe.source == "residuals":
                ties = series_streams(streams[has_own], np.uint64(layer))
                values[has_own] = ranked_like(ascending, sums[has_own], ties)
            else:  # only the ranks matter
                values[has_own] = sums[has_own]
        return values

    history = np.empty((product.n_series, steps.shape[1]))
    places = product.places(stretches.arranged.source, stretches.hidden)
    for k, (period, own) in enumerate(zip(stretch.periods, places, strict=True)):
        history[own[own >= 0]] = paths(*period, k)[own >= 0]
    pieces, series = (of[stretches.hidden - product.n_aggregates] for of in product.cells.nonzero())
    for piece in np.unique(pieces).tolist():
        hidden = paths(stretch.cuts[piece], stretch.cuts[piece + 1], None, 0)
        history[stretches.hidden[pieces == piece]] = hidden[n_aggregates + series[pieces == piece]]
    return history, [period.start.isoformat() for period in past.periods(kind)[first:]]


def _shortest(past: PeriodHistory, n_aggregates: int) -> tuple[Kind, Floats]:
    for kind in past.kinds:
        if not is_new((values := past.values(kind))[n_aggregates:]).all():
            return kind, values
    raise SeriesFault(
        "No bottom series has two or more residuals of one kind of period",
        "Check that the residuals name the same series as the forecasts.",
    )


def _steps_in(length: timedelta, kind: Kind) -> float:
    return length / timedelta(minutes=kind.minutes)


def _sums(steps: Floats, offset: timedelta, length: timedelta, kind: Kind) -> Floats:
    """Return each path's sum over `length` from `offset` on. It goes round after the last step."""
    count, share = steps.shape[1], _steps_in(length, kind)
    if round(share) == 0:  # the row is shorter than a step, so each such row takes the next
        return np.sqrt(share) * np.roll(steps, -round(offset / length), axis=1)
    first, (rounds, rest) = round(_steps_in(offset, kind)), divmod(round(share), count)
    if (rounds, rest) == (0, 1):
        return np.roll(steps, -first, axis=1)
    running = np.cumsum(steps.take(np.arange(first - 1, first + count + rest), 1, mode="wrap"), 1)
    return running[:, rest : rest + count] - running[:, :count] + rounds * steps.sum(1)[:, None]


def _evenly_spaced(history: Floats, count: int) -> tuple[Integers, Floats]:
    """Return the series that have enough residuals, and `count` of each one's in rising order."""
    known = (~np.isnan(history)).sum(axis=1)
    enough = np.flatnonzero(known >= MIN_PERIODS)
    places = (known[enough, None] * (np.arange(count) + 0.5) / count).astype(int)
    return enough, np.take_along_axis(np.sort(history[enough], axis=1), places, axis=1)


def _warn_of_short_history(longest: Kind, count: int, kind: Kind) -> None:
    warn(
        "short-paths",
        "Periods are long beside the residuals that draws use, so their quantiles come out too "
        "narrow",
        example=f"'{longest}', against {counted(count, 'residual')} of the kind '{kind}'",
        remedy=f"Give residuals for four times that length or more, and as many {spell('draws')}.",
    )
