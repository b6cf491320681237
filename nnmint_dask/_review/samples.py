"""Brings together the rows of a series and time, where rows are draws."""

from dataclasses import replace

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._review.timetable import Timetable


def draws_of_times(horizons: OutputHorizons) -> list[Integers]:
    """Return, for each time, the horizons that are its draws."""
    if horizons.timetable is None:
        return list(horizons.part.by_time(horizons.problems))
    firsts = np.array([first for first, _ in horizons.timetable.placed()])
    return [
        firsts[draws] + period
        for draws in horizons.part.by_time(horizons.problems[firsts])
        for period in range(len(horizons.timetable.stretches[draws[0]].rows))
    ]


def once_per_time(all_horizons: list[OutputHorizons]) -> list[OutputHorizons]:
    """Return a part with one horizon for each time, whose forecasts are the means of its draws."""
    if not all_horizons[0].part.options.sample:
        return all_horizons
    by_time = [_first_draws(horizons) for horizons in all_horizons]

    def means(column: Floats) -> Floats:
        averaged = np.full(len(column), np.nan)
        for horizons in by_time:
            for rows in horizons.draw_rows:
                rows = rows[:, rows[0] >= 0]
                # About the first draw, so that equal draws give exactly their value.
                draws = column.take(rows)
                averaged[rows[0]] = draws[0] + (draws - draws[0]).mean(axis=0)
        return averaged

    given = all_horizons[0].columns
    base, reconciled = list(map(means, given.base)), list(map(means, given.reconciled))
    # A mean lies on the mean of its bounds only if every draw lies on its own.
    bounds = given.bounds.map(
        lambda c: c if c.dtype == bool else means(np.where(np.isinf(c), np.nan, c))
    )
    columns = replace(given, base=base, reconciled=reconciled, bounds=bounds, base_draws=given.base)
    return [replace(horizons, columns=columns) for horizons in by_time]


def _first_draws(horizons: OutputHorizons) -> OutputHorizons:
    times = draws_of_times(horizons)
    first = [int(draws[0]) for draws in times]
    if timetable := horizons.timetable:
        starting = dict(timetable.placed())
        timetable = Timetable([starting[horizon] for horizon in first if horizon in starting])
    return replace(
        horizons,
        timetable=timetable,
        problems=horizons.problems[first],
        rows=horizons.rows[first],
        times=[horizons.times[draw] for draw in first],
        draw_rows=[horizons.rows[draws] for draws in times],
    )
