"""Actuals that have no row, as in transactions where nothing sold."""

from collections.abc import Iterable, Sequence
from datetime import datetime

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._calendar.labels import are_times, label_order
from nnmint_dask._calendar.periods import Period
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn

ABSENT_ACTUALS = "absent-actuals"

Extent = tuple[datetime, datetime]


def span_of(times: Iterable[str]) -> list[str]:
    """Return the first and the last time. Labels that have no order all stay."""
    labels = list(set(filter(None, times)))
    if not are_times(labels):
        return labels
    order = label_order(labels)
    return [labels[order[0]], labels[order[-1]]]


def is_in_span(time: str, span: list[str]) -> bool:
    return time in span or (are_times([*span, time]) and label_order([*span, time]) == [0, 2, 1])


def gaps_between(periods: Sequence[Period], span: Extent) -> list[Extent]:
    """Return the parts of `span` that lie in none of the periods, which are in order of start."""
    gaps, reached = [], span[0]
    for period in periods:
        gaps.append((reached, period.start))
        reached = max(reached, period.end)
    return [(start, end) for start, end in (*gaps, (reached, span[1])) if start < end]


def absent_entries(periods: Sequence[Period], has_row: Flags) -> Flags:
    """Mark the periods × series that no row overlaps. A week's row speaks for its days too."""
    is_overlapped = has_row.copy()
    for one, period in enumerate(periods):
        for other in range(one + 1, len(periods)):
            if periods[other].start >= period.end:
                break
            is_overlapped[one] |= has_row[other]
            is_overlapped[other] |= has_row[one]
    return ~is_overlapped


def warn_of_absences(horizons: OutputHorizons, actual: Floats, with_zeros: Floats) -> None:
    """Both are horizons × series. `with_zeros` may know of more times that have actuals."""
    bottom = slice(horizons.n_aggregates, None)
    is_observed = ~np.isnan(with_zeros[:, bottom]).all(axis=1, keepdims=True)
    is_lacking = np.isnan(actual[:, bottom]) & is_observed & (horizons.rows[:, bottom] >= 0)
    if count := int(is_lacking.sum()):
        horizon, series = divmod(int(is_lacking.argmax()), is_lacking.shape[1])
        warn(
            ABSENT_ACTUALS,
            "Bottom series lack actuals at times that have others, so no sum above them is scored",
            count=count,
            example=horizons.describe_forecast(horizon, horizons.n_aggregates + series),
            remedy=f"If no row means 0, pass {spell('absent_actuals', 'zero')}. "
            "A null stays unknown.",
        )
