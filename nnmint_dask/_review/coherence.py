"""Finds the values that are not the sums that they should be, over series or over time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._review.limits import Limits
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._solvers.negligible import negligible_beside
from nnmint_dask._weights.forecast import ORDINARY

ROUNDING = 1e-12  # of a sum, relative to the magnitudes of its terms


class Mismatch(NamedTuple):
    fault: str
    is_off: Flags
    wanted: Floats
    relation: str = "instead of"


def mismatches(
    horizons: OutputHorizons, values: Floats, model: int, tolerance: float
) -> Iterator[Mismatch]:
    """`tolerance` is the one to which the run met the fixed values and the bounds."""
    allowance = _allowance(horizons, values, model, tolerance)
    return mismatches_beyond(horizons, values, allowance)


def mismatches_beyond(
    horizons: OutputHorizons, values: Floats, allowance: Floats | float
) -> Iterator[Mismatch]:
    timetable = horizons.timetable

    def unequal(terms: str, sums: Floats) -> Mismatch:
        return Mismatch(f"not the sum of the {terms}", np.abs(values - sums) > allowance, sums)

    filled = values
    if timetable:
        filled = timetable.summed(values)
        yield unequal("shorter periods", filled)
        has_gaps = np.isnan(filled)
        np.copyto(filled, values, where=~np.isnan(values))
    sums = horizons.summed_up(filled)
    yield unequal("bottom series", sums)
    if timetable and timetable.has_hidden_cells:
        is_open = np.isnan(sums)
        yield unequal("series beneath", np.where(is_open, _of_children(horizons, filled), np.nan))
        if _has_no_negatives(horizons):
            least = _at_least(horizons, values)
            is_open[..., horizons.n_aggregates :] = True
            # The others were compared exactly, and a negative value has its own fault.
            is_short = is_open & has_gaps & (values >= 0) & (values < least - allowance)
            yield Mismatch("less than the parts that have rows", is_short, least, "against")


def _has_no_negatives(horizons: OutputHorizons) -> bool:
    if limits := Limits.of(horizons):
        return not (limits.lower < 0).any()
    return horizons.part.options.chosen_method.is_nonnegative


def _at_least(horizons: OutputHorizons, values: Floats) -> Floats:
    """Return each row's own value or, if more, a sum of rows within it that do not overlap."""
    assert horizons.timetable
    own = np.fmax(values, horizons.timetable.at_least(values))
    return np.fmax(own, horizons.summed_up(own), out=own)


def _of_children(horizons: OutputHorizons, values: Floats) -> Floats:
    """Sum the series just beneath each aggregate, which may have rows where the bottom has none."""
    graph, sums = horizons.catalog.structure.graph, np.full(values.shape, np.nan)
    count, first = values.shape[-1], graph.n_aggregates
    child = np.repeat(np.arange(count), np.diff(graph.start))
    for own, out in zip(values.reshape(-1, count), sums.reshape(-1, count), strict=True):
        out[:first] = np.bincount(graph.into, own[child], first)
    return sums


def _allowance(horizons: OutputHorizons, values: Floats, model: int, tolerance: float) -> Floats:
    """Return how far each value may be from a sum."""
    timetable, sizes = horizons.timetable, np.abs(values)
    magnitudes = _at_least(horizons, sizes) if timetable else horizons.summed_up(sizes)
    fixed, limits = horizons.fixed(), Limits.of(horizons)
    if fixed is None and limits is None:
        return ROUNDING * magnitudes
    # A sum that is held at a value shows that value, which its terms meet to the tolerance.
    slack, base = np.zeros(values.shape), np.nan_to_num(np.abs(horizons.base(model)))
    # Each of its terms may also have had a bound that was solved as 0.
    negligible = negligible_beside(base.max(axis=None if timetable else 1, keepdims=True))
    negligible = negligible * horizons.summed_up(np.ones(base.shape))
    if limits:
        own = tolerance * np.fmax(sizes, magnitudes) + negligible
        np.copyto(slack, own, where=limits.are_met_by(values))
    if fixed is not None:
        # The first release held fixed values to a fraction of the largest bottom forecast.
        largest = base[:, horizons.n_aggregates :].max(axis=1, keepdims=True).clip(max=ORDINARY)
        own = tolerance * np.fmax(base, magnitudes) + np.maximum(ROUNDING * largest, negligible)
        np.copyto(slack, own, where=fixed)
    if timetable:  # here the terms of a sum may be held sums themselves
        slack *= timetable.is_sum
        terms = _at_least(horizons, slack)
        if timetable.has_hidden_cells:
            terms = np.fmax(terms, _of_children(horizons, terms))
        slack += terms
    return ROUNDING * magnitudes + slack
