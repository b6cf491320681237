"""The latest residuals of a group, with their gaps filled, as draws take them."""

from collections.abc import Iterator
from math import isqrt

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._draws.draws import chunks
from nnmint_dask._draws.random import random_word, ranked_like, series_streams, shuffled_scores
from nnmint_dask._errors import SeriesFault, counted
from nnmint_dask._jit import kernel
from nnmint_dask._options import DrawOptions, SamplingPlan
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn

MIN_PERIODS = 5
_MIXTURE_STEPS = 2**20  # in one standard deviation


class LatestResiduals:
    """What the problems of a group share. A new item is a series with fewer than two residuals.

    `history` is series × periods, oldest first, with NaN for a gap. It is overwritten.
    `random` is the group's stream, and each series'.
    """

    def __init__(
        self,
        history: Floats,
        n_aggregates: int,
        level: Integers,
        random: tuple[np.uint64, Integers],
        sampling: SamplingPlan,
        options: DrawOptions,
    ) -> None:
        periods = history.shape[1]
        _check_periods(periods, sampling, options)
        # A sample may have any number of draws.
        first = 0 if sampling.source == "sample" else max(periods - options.draws, 0)
        self.source, streams = random
        self.values: Floats | Integers
        if options.match_point:
            self.values, self.mean_squares, is_new = _centred(history, first)
        else:
            is_new, self.mean_squares = fill_gaps(history, first, streams), np.empty(0)
            latest = np.ascontiguousarray(history[:, first:])
            latest[is_new] = 0.0
            # Ranks take less room, and are all that the other sources need.
            self.values = latest if sampling.source == "residuals" else _ranks(latest, streams)
        self.n_periods, self.n_new, self.streams = periods - first, int(is_new.sum()), streams
        self.pools, self.lacking = _pools(is_new, n_aggregates, level)

    @property
    def nbytes(self) -> int:
        pooled = sum(new.nbytes + peers.nbytes for new, peers in self.pools)
        arrays = self.values, self.mean_squares, self.streams, self.lacking
        return sum(array.nbytes for array in arrays) + pooled


class DrawnResiduals:
    """The residuals, or their ranks, that go with each of `count` draws of one problem.

    Draws take the latest periods in turn, and each horizon starts one period further on. In each
    period a new item borrows from one of the series in its level whose `sizes` are nearest its own.
    That gives it a spread to suit its size, and keeps what the series had in common then.
    """

    def __init__(self, latest: LatestResiduals, count: int, horizon: int, sizes: Floats) -> None:
        self._latest, self.count, self.lacking = latest, count, latest.lacking
        used = min(latest.n_periods, count)
        self._periods = (np.arange(count) + horizon) % used + latest.n_periods - used
        self._loans = [(new, *_nearest(new, peers, sizes)) for new, peers in latest.pools]

    def values(self, series: slice) -> Floats:
        """Return series × draws."""
        chunk = self._latest.values[series].take(self._periods, axis=1).astype(float, copy=False)
        for new, values in self.borrowed(series):
            chunk[new - series.start] = values
        return chunk

    def borrowed(self, series: slice) -> Iterator[tuple[Integers, Floats | Integers]]:
        """Yield the new items among these series, a level at a time, with their values."""
        latest, periods = self._latest, self._periods
        for new, peers, starts, width in self._loans:
            first, end = np.searchsorted(new, (series.start, series.stop))
            if len(own := new[first:end]):
                places = starts[first:end, None] + _choices(latest.streams[own], periods, width)
                yield own, latest.values[peers[places], periods]


class MixedResiduals(DrawnResiduals):
    """Each draw mixes all periods, by normal numbers that every series and horizon shares.

    So series have the correlations of their residuals, however many of these are ties.
    """

    def __init__(self, latest: LatestResiduals, count: int, horizon: int, sizes: Floats) -> None:
        super().__init__(latest, latest.n_periods, horizon, sizes)
        streams = series_streams(np.arange(latest.n_periods, dtype=np.uint64), latest.source)
        # Products of whole numbers are exact, and so the same on every processor.
        self._mixture = np.round(_MIXTURE_STEPS * shuffled_scores(streams, count))

    def values(self, series: slice) -> Floats:
        return super().values(series) @ self._mixture

    def deviations(self) -> Floats:
        """Return each series' root mean square, a new item's lenders', or NaN if it has none."""
        squares = self._latest.mean_squares.copy()
        for new, peers, starts, width in self._loans:
            running = np.append(0.0, np.cumsum(squares[peers]))
            squares[new] = (running[starts + width] - running[starts]) / width
        return np.sqrt(squares)


def _check_periods(periods: int, sampling: SamplingPlan, options: DrawOptions) -> None:
    is_source = sampling.source == "residuals"
    if periods < MIN_PERIODS:
        instead = (
            "" if sampling.spreads_by_residuals else f", or use {spell('dependence', 'hierarchy')}"
        )
        raise SeriesFault(
            f"Draws need residuals of {MIN_PERIODS} periods or more, and there "
            f"{'is' if periods == 1 else 'are'} {periods}",
            f"Give a longer history{instead}.",
        )
    is_asked_for = options.draws != DrawOptions.draws
    if is_source and is_asked_for and options.draws > periods:
        warn(
            "fewer-draws",
            "There are fewer draws than were asked for, since each period of residuals makes one",
            example=counted(periods, "period"),
            remedy=f"Give a longer history, or lower {spell('draws')}.",
        )


@kernel
def fill_gaps(history: Floats, first: int, streams: Integers) -> Flags:
    """Fill gaps from `first` on with the series' own residuals. Return those that have too few."""
    is_new, own = np.empty(len(history), np.bool_), np.empty(history.shape[1])
    for i in range(len(history)):
        row, count = history[i], 0
        for value in row:
            own[count] = value
            count += not np.isnan(value)
        is_new[i] = count < 2
        for t in range(first, len(row) if 2 <= count < len(row) else 0):
            if np.isnan(row[t]):
                row[t] = own[random_word(streams[i], np.uint64(t)) % np.uint64(count)]
    return is_new


@kernel
def _centred(history: Floats, first: int) -> tuple[Integers, Floats, Flags]:
    """Return the residuals from `first` on less their mean, their mean squares, and the new items.

    Only their proportions order the draws, so the first take a byte each, with 0 for a gap.
    """
    centred = np.zeros((len(history), history.shape[1] - first), np.int8)
    squares, is_new = np.empty(len(history)), np.empty(len(history), np.bool_)
    for i in range(len(history)):
        count, total, square, least, most = 0, 0.0, 0.0, np.inf, -np.inf
        for value in history[i]:
            if not np.isnan(value):
                count, total, square = count + 1, total + value, square + value * value
                least, most = min(least, value), max(most, value)
        is_new[i], squares[i] = count < 2, square / count if count >= 2 else np.nan
        mean = total / count
        scale = 127 / max(most - mean, mean - least)
        for t in range(first, history.shape[1] if least < most and scale < np.inf else 0):
            if not np.isnan(history[i, t]):
                centred[i, t - first] = round((history[i, t] - mean) * scale)
    return centred, squares, is_new


def _ranks(residuals: Floats, streams: Integers) -> Integers:
    n_periods = residuals.shape[1]
    ranks = np.empty(residuals.shape, np.min_scalar_type(n_periods - 1))
    for series in chunks(0, len(residuals), n_periods):
        counting = np.tile(np.arange(float(n_periods)), (len(residuals[series]), 1))
        ranks[series] = ranked_like(counting, residuals[series], streams[series])
    return ranks


def _pools(
    is_new: Flags, n_aggregates: int, level: Integers
) -> tuple[list[tuple[Integers, Integers]], Flags]:
    """Return each level's new items with their peers, and the new aggregates that have no peer."""
    is_bottom = np.arange(len(level)) >= n_aggregates
    if is_bottom.any() and is_new[is_bottom].all():
        raise SeriesFault(
            "No bottom series has two or more residuals",
            "Check that the residuals name the same series as the forecasts.",
        )
    pools: list[tuple[Integers, Integers]] = []
    lacking = np.zeros(len(level), bool)
    for needy in np.unique(level[is_new]):
        new, peers = (level == needy) & is_new, (level == needy) & ~is_new
        if not peers.any():
            lacking |= new & ~is_bottom
            new, peers = new & is_bottom, is_bottom & ~is_new
        if new.any():
            pools.append((np.flatnonzero(new), np.flatnonzero(peers)))
    return pools, lacking


def _nearest(new: Integers, peers: Integers, sizes: Floats) -> tuple[Integers, Integers, int]:
    """Return the peers by size, where each new item's run of them starts, and a run's length."""
    # New items often have one forecast. With fewer lenders than borrowers they would move as one.
    width = min(max(isqrt(len(peers)), len(new)), len(peers))
    peers = peers[np.argsort(sizes[peers], kind="stable")]
    below, above = (np.searchsorted(sizes[peers], sizes[new], side) for side in ("left", "right"))
    return peers, np.clip((below + above - width) // 2, 0, len(peers) - width), width


@kernel
def _choices(streams: Integers, periods: Integers, width: int) -> Integers:
    choices = np.empty((len(streams), len(periods)), np.int64)
    for i in range(len(streams)):
        for k in range(len(periods)):
            choices[i, k] = random_word(streams[i], np.uint64(periods[k])) % np.uint64(width)
    return choices
