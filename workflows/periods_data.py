"""Monthly, quarterly and yearly base forecasts of one year of tourism, each from its own model."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from workflows.base_forecasts import cached
from workflows.tourism_data import Tourism

Floats = NDArray[np.float64]

MONTHS = {"year": 12, "quarter": 3, "month": 1}  # in each kind of period
# The 17 periods of a year: where each kind's are, and which months each one sums.
COLUMNS = {"year": slice(0, 1), "quarter": slice(1, 5), "month": slice(5, 17)}
OVER_TIME = np.vstack([np.repeat(np.eye(12 // n), n, axis=1) for n in MONTHS.values()])
# Errors are additive, since many series have zeros. The trend and the season are chosen.
AUTOMATIC = "AZZ"
_FEWEST_YEARS = 8  # AutoETS refuses a shorter series


@dataclass(frozen=True)
class Year:
    """Arrays with a row for each series."""

    number: int
    forecasts: Floats  # series × the 17 periods
    actuals: Floats  # the same shape
    residuals: dict[str, Floats]  # by kind: series × past periods, up to the year's start


def years_to_forecast(data: Tourism) -> range:
    """Return the whole years that have enough whole years before them."""
    months = pd.DatetimeIndex(data.months)
    if list(months) != list(pd.date_range(months[0], months[-1], freq="MS")):
        raise ValueError("The history must have every month, dated by its first day.")
    first = months[0].year + (months[0].month > 1)
    return range(first + _FEWEST_YEARS, months[-1].year + (months[-1].month == 12))


def forecast_year(data: Tourism, number: int, cache: Path, model: str = AUTOMATIC) -> Year:
    """Fit each series and kind of period to the whole years before this one."""
    start = pd.DatetimeIndex(data.months).get_loc(pd.Timestamp(number, 1, 1))
    forecasts, residuals = [], {}
    for kind, months in MONTHS.items():
        past = (
            data.history[:, start % 12 : start].reshape(len(data.history), -1, months).sum(axis=2)
        )
        fit = cached(cache, f"{model}-{kind}", past, partial(_fit, past, 12 // months, model))
        forecasts.append(fit["mean"])
        residuals[kind] = past - fit["fitted"]
    actuals = data.history[:, start : start + 12] @ OVER_TIME.T
    return Year(number, np.hstack(forecasts), actuals, residuals)


def _fit(history: Floats, season: int, model: str) -> dict[str, Floats]:
    from statsforecast.models import AutoETS  # an extra, and slow to import

    estimator = AutoETS(season_length=season, model=model if season > 1 else f"{model[:2]}N")
    # A zone with one region is the same series twice.
    distinct, copy_of = np.unique(history, axis=0, return_inverse=True)
    fits = [estimator.forecast(series, season, fitted=True) for series in distinct]
    return {
        name: np.array([fit[name] for fit in fits], float)[copy_of.ravel()]
        for name in ("mean", "fitted")
    }
