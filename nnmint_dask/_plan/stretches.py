"""Joins the periods that overlap in a group into problems, before any forecast is read."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._calendar.periods import Period
from nnmint_dask._calendar.stretches import Stretch
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.locate import Locations
from nnmint_dask._tables.axes import describe_group
from nnmint_dask._tables.periods import GroupPeriods, check_calendar, group_periods, number_problems
from nnmint_dask._tables.reconcile import Failure


@dataclass(frozen=True)
class Problems:
    """What is solved as one. Without periods, these are the problems of `Locations`."""

    of_located: Integers  # the one that each located problem is in
    group_of: Integers
    rows: Integers
    values: Integers  # of one draw: its rows, and about as many hidden cells as it has
    grid: Integers  # periods × series, or 0 without periods
    failures: dict[int, Failure]  # by group, under `keep_going`


def join_problems(locations: Locations, options: TableOptions, keep_going: bool) -> Problems:
    """Check each group's calendar too."""
    examples, rows, series = locations.examples, locations.rows, locations.series
    if examples is None:
        return Problems(np.arange(len(rows)), locations.group_of, rows, series, 0 * rows, {})
    groups, failures = group_periods(examples, rows, options), {}
    number = number_problems(groups)
    group_of, widest, layers, hidden = np.zeros((4, number.max() + 1), np.int64)
    group_of[number] = locations.group_of
    np.maximum.at(widest, number, series)
    for group in groups:
        if error := check_calendar(group, examples, series, options):
            if not keep_going:
                raise error
            name = describe_group(examples, int(group.rows[0]), options.axes)
            failures[int(locations.group_of[group.rows[0]])] = Failure(name, error)
        sizes = _series_by_period(group, series) if options.partial == "prorate" else None
        for k, stretch in enumerate(group.stretches, int(number[group.rows].min())):
            layers[k] = max(len(stretch.periods), stretch.n_pieces)
            hidden[k] = _hidden_cells(stretch, sizes) if sizes else 0
    rows, values = (np.bincount(number, counts).astype(np.int64) for counts in (rows, series))
    return Problems(number, group_of, rows, values + hidden, layers * widest, failures)


def _series_by_period(group: GroupPeriods, series: Integers) -> Counter[Period]:
    sizes = Counter[Period]()  # a period may be written in several ways
    for period, count in zip(group.periods, series[group.rows].tolist(), strict=False):
        sizes[period] += count
    return sizes


def _hidden_cells(stretch: Stretch, sizes: Counter[Period]) -> int:
    """Count the rows that each piece has fewer than the fullest period over it. No key is read."""
    own, most = np.zeros((2, stretch.n_pieces), np.int64)
    for period, first, end in zip(stretch.periods, stretch.first, stretch.end, strict=True):
        most[first:end] = np.maximum(most[first:end], sizes[period])
        if end - first == 1:
            own[first] = max(own[first], sizes[period])
    return int((most - own).sum())
