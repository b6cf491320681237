"""A retailer's weekly or monthly model, which knows nothing of the daily one."""

from collections.abc import Sequence

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._examples.example import normal_quantiles
from nnmint_dask._examples.retail import Retailer, model_spread


class PeriodModel:
    """Each method takes a period's days, counted from the retailer's first day of forecasts."""

    def __init__(self, retailer: Retailer, number: int) -> None:
        self._retailer, self._number = retailer, number
        self._bias = retailer.random(3, number).standard_normal(retailer.n_series)

    def _demand(self, days: range) -> Floats:
        return self._retailer.mean * sum(map(self._retailer.busyness, days))

    def forecasts(self, days: range) -> Floats:
        rng = self._retailer.random(4, self._number, days.start < 0, abs(days.start))
        demand = self._demand(days)
        error = self._bias + 0.5 * rng.standard_normal(len(demand))
        return np.maximum(demand + model_spread(demand) * error, 0.0)

    def quantiles(self, days: range, probabilities: Sequence[float]) -> Floats:
        variance = sum(map(self._retailer.sales_variance, days))
        variance += 1.25 * model_spread(self._demand(days)) ** 2
        return normal_quantiles(self.forecasts(days), variance, probabilities)

    def residuals(self, days: range) -> Floats:
        """Return errors against the same sales as the daily residuals'."""
        sold = sum(map(self._retailer.actuals, days), np.zeros(self._retailer.n_bottom))
        residuals = self._retailer.sum_up(sold) - self.forecasts(days)
        residuals[self._retailer.is_unlisted(days.start)] = np.nan
        return residuals
