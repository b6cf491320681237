"""Residuals by kind of period, for the weights and the draws of periods that overlap.

For weights, a kind has its own residuals, or else sums of those of shorter periods.

Each draw runs through consecutive periods of the shortest kind. A longer row takes its series' sum
over that path or, where it has enough residuals of its own kind, those in the order of the sums.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._calendar.periods import Kind, Labels, Period, kind_of_spacing
from nnmint_dask._draws.past import MIN_PERIODS, fill_gaps
from nnmint_dask._draws.random import ranked_like, series_streams
from nnmint_dask._errors import SeriesFault, counted
from nnmint_dask._hierarchy.graph import sum_up
from nnmint_dask._hierarchy.product import Cells
from nnmint_dask._options import DrawOptions, SamplingPlan, SolverOptions, TableOptions
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn
from nnmint_dask._weights.covariance import Covariance
from nnmint_dask._weights.periods import is_new, over_time, residuals_like

_LONG = 0.25  # of the residuals. Paths go round them, which takes that share of a sum's variance.


class PeriodHistory:
    """`values` gives series × periods for some of the `numbers`, which have these `labels`.

    `axes` are those of the residuals' own table.
    """

    def __init__(
        self,
        labels: Labels,
        numbers: Integers,
        values: Callable[[Integers], Floats],
        options: TableOptions,
        axes: Axes,
    ) -> None:
        self._values = values
        try:
            labels = labels if axes.period else _with_assumed_kind(labels, options)
            periods = labels.periods(options.period_label)
        except SeriesFault as fault:
            fault.what = f"In the residuals, {fault.what[0].lower()}{fault.what[1:]}"
            raise
        self._numbers = defaultdict[Kind, dict[Period, int]](dict)
        for period, number in sorted(zip(periods, numbers.tolist(), strict=True)):
            if self._numbers[period.kind].setdefault(period, number) != number:
                what = f"In the residuals, the {period} is written in two ways"
                raise SeriesFault(what, "Write it one way, with one row for each series.")
        self.kinds = sorted(self._numbers)

    def periods(self, kind: Kind) -> list[Period]:
        """Return them oldest first."""
        return list(self._numbers[kind])

    def values(self, kind: Kind) -> Floats:
        """Return series × those periods, with NaN for a gap."""
        return self._values(np.array(list(self._numbers[kind].values()), np.int64))


def _with_assumed_kind(labels: Labels, options: TableOptions) -> Labels:
    remedy = f"Add the column '{options.period}' to the residuals."
    if (kind := kind_of_spacing(labels.times)) is None:
        raise SeriesFault("Fewer than two times have a value", "Give a longer history.")
    message = "Groups have residuals without a period, so it is taken from their times' spacing"
    warn("assumed-period", message, example=f"one in which the period is '{kind}'", remedy=remedy)
    return replace(labels, kinds=[str(kind)] * len(labels.times))


def covariance_over_time(
    past: PeriodHistory, cells: Cells, kinds: Sequence[int], options: SolverOptions
) -> Covariance:
    """Return W, with an estimate for each of the overlap's `kinds`. Faults name its series."""
    series, kind_of, by_kind = cells.product.series, cells.product.timeline.kind, {}
    for k in kinds:
        has_rows = (cells.rows[kind_of == k] >= 0).any(axis=0)
        like = cells.overlap.periods[int(np.argmax(kind_of == k))]
        residuals = residuals_like(like, past, has_rows)
        try:
            estimate = options.weighting.covariance(series, residuals)
        except SeriesFault as fault:
            fault.what += f", for the period '{cells.overlap.kinds[k]}',"
            raise
        by_kind[k] = replace(estimate, imputed=estimate.imputed - int((~has_rows).sum()))
    return over_time(cells.product, by_kind, cells.source, cells.hidden, cells.shares)


def residual_paths(
    past: PeriodHistory,
    cells: Cells,
    streams: Integers,
    sampling: SamplingPlan,
    options: DrawOptions,
) -> tuple[Floats, list[str]]:
    """Return the overlap's rows × periods, with NaN for a new item, and the periods' starts.

    Column t is the path that starts in period t. `streams` are those of the indexed series.
    """
    product, overlap = cells.product, cells.overlap
    structure, n_aggregates = product.series, product.series.n_aggregates
    kind, steps = _shortest(past, n_aggregates)
    first = 0 if sampling.source == "sample" else max(steps.shape[1] - options.draws, 0)
    is_lacking = fill_gaps(steps, first, streams)
    steps = np.where(is_lacking[:, None], 0.0, steps[:, first:])
    if len(lacking := np.flatnonzero(is_lacking[:n_aggregates])):
        for column in steps.T:
            column[lacking] = sum_up(structure.graph, column[n_aggregates:].copy())[lacking]
    longest = max(overlap.periods, key=lambda period: period.end - period.start)
    if _steps_in(longest.end - longest.start, kind) > max(_LONG * steps.shape[1], 1):
        _warn_of_short_history(longest.kind, steps.shape[1], kind)

    own_residuals = cache(lambda own: _evenly_spaced(past.values(own), steps.shape[1]))

    def paths(start: datetime, end: datetime, own: Kind | None, layer: int) -> Floats:
        sums = _sums(steps, start - overlap.cuts[0], end - start, kind)
        values = np.where(is_lacking[:, None], np.nan, sums)
        if own != kind and own in past.kinds:
            has_own, ascending = own_residuals(own)
            if sampling.spreads_by_residuals:
                ties = series_streams(streams[has_own], np.uint64(layer))
                values[has_own] = ranked_like(ascending, sums[has_own], ties)
            else:  # only the ranks matter
                values[has_own] = sums[has_own]
        return values

    history = np.empty((product.n_series, steps.shape[1]))
    places = product.places(cells.source, cells.hidden)
    for k, (period, own) in enumerate(zip(overlap.periods, places, strict=True)):
        history[own[own >= 0]] = paths(*period, k)[own >= 0]
    intervals, series = (of[cells.hidden - product.n_aggregates] for of in product.cells.nonzero())
    for interval in np.unique(intervals).tolist():
        hidden = paths(overlap.cuts[interval], overlap.cuts[interval + 1], None, 0)
        history[cells.hidden[intervals == interval]] = hidden[
            n_aggregates + series[intervals == interval]
        ]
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
