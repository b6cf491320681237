"""The latest residuals of a group, with their gaps filled, as draws take them."""

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._draws.chance import random_word, ranked_like
from nnmint_dask._draws.draws import slabs
from nnmint_dask._errors import SeriesFault, counted
from nnmint_dask._hierarchy.graph import sum_up
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._options import DrawOptions, Recipe
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn

MIN_PERIODS = 5


def latest_residuals(
    history: Floats,
    structure: Structure,
    level: Integers,
    streams: Integers,
    recipe: Recipe,
    options: DrawOptions,
) -> Floats | Integers:
    """Return series × periods: the residuals or, where the recipe takes no more, their ranks.

    `history` is series × periods, oldest first, with NaN for a gap. It is overwritten.
    """
    if (periods := history.shape[1]) < MIN_PERIODS:
        instead = (
            "" if recipe.source == "residuals" else f", or use {spell('dependence', 'hierarchy')}"
        )
        raise SeriesFault(
            f"Draws need residuals of {MIN_PERIODS} periods or more, and there "
            f"{'is' if periods == 1 else 'are'} {periods}",
            f"Give a longer history{instead}.",
        )
    if recipe.source == "residuals" and DrawOptions.draws != options.draws > periods:
        warn(
            "fewer-draws",
            "There are fewer draws than were asked for, since each period of residuals makes one",
            example=counted(periods, "period"),
            remedy=f"Give a longer history, or lower {spell('draws')}.",
        )
    first = 0 if recipe.source == "sample" else max(periods - options.draws, 0)
    is_new = _fill_gaps(history, first, streams)
    latest = np.ascontiguousarray(history[:, first:])
    _fill_new_items(latest, structure, level, is_new, streams)
    if recipe.source == "residuals":
        return latest
    ranks = np.empty(latest.shape, np.min_scalar_type(latest.shape[1] - 1))
    for series in slabs(0, *latest.shape):
        counting = np.tile(np.arange(float(latest.shape[1])), (len(latest[series]), 1))
        ranks[series] = ranked_like(counting, latest[series], streams[series])
    return ranks


def periods_of_draws(n_periods: int, count: int, horizon: int) -> Integers:
    """Return each draw's period. Each horizon takes the next period, in a circle."""
    return (np.arange(count) + horizon) % n_periods


@kernel
def _fill_gaps(history: Floats, first: int, streams: Integers) -> Flags:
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


def _fill_new_items(
    latest: Floats, structure: Structure, level: Integers, is_new: Flags, streams: Integers
) -> None:
    """Give each the residuals of its level's other series, or else its bottom series' sums."""
    n_aggregates = structure.n_aggregates
    if is_new[n_aggregates:].all() and structure.n_bottom:
        raise SeriesFault(
            "No bottom series has two or more residuals",
            "Check that the residuals name the same series as the forecasts.",
        )
    is_bottom, summed = np.arange(len(level)) >= n_aggregates, np.zeros(n_aggregates, bool)
    for needy in np.unique(level[is_new]):
        new, peers = (level == needy) & is_new, (level == needy) & ~is_new
        if not peers.any():
            summed |= new[:n_aggregates]
            new, peers = new & is_bottom, is_bottom & ~is_new
        _borrow(latest, np.flatnonzero(new), np.flatnonzero(peers), streams)
    for t in range(latest.shape[1] if summed.any() else 0):
        sums = sum_up(structure.graph, np.ascontiguousarray(latest[n_aggregates:, t]))
        latest[:n_aggregates, t][summed] = sums[summed]


@kernel
def _borrow(latest: Floats, new: Integers, peers: Integers, streams: Integers) -> None:
    """Take each period from some peer, which keeps what the series have in common then."""
    for i in new:
        for t in range(latest.shape[1]):
            if np.isnan(latest[i, t]):
                peer = peers[random_word(streams[i], np.uint64(t)) % np.uint64(len(peers))]
                latest[i, t] = latest[peer, t]
