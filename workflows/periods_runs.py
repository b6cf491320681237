"""The forecasts that the study compares, each shaped series × the 17 periods of a year."""

import warnings
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np
import pandas as pd

from nnmint_dask import NnmintWarning, reconcile
from workflows.periods_data import COLUMNS, MONTHS, OVER_TIME, Floats, Year
from workflows.tourism_data import KEYS, Tourism

WEIGHTINGS = ("wls_struct", "wls_var", "mint_shrink")


def runs(data: Tourism, year: Year) -> Iterator[tuple[str, Floats]]:
    yield "base", year.forecasts
    for weights in WEIGHTINGS:
        apart = reconciled(data, year, weights, group="period")
        yield f"{weights}, periods apart", apart
        yield f"{weights}, months summed", apart[:, COLUMNS["month"]] @ OVER_TIME.T
        if find_spec("hierarchicalforecast"):
            unbounded = two_passes(data, year, weights, nonnegative=False)
            yield f"{weights}, two passes, no bound", unbounded
            bounded = two_passes(data, year, weights, nonnegative=True)
            yield f"{weights}, two passes", bounded
            yield f"{weights}, two passes, summed", summed_up(data, bounded)
        yield f"{weights}, one solve", reconciled(data, year, weights, period="period")


def summed_up(data: Tourism, forecasts: Floats) -> Floats:
    """Return the sums of the bottom series' months."""
    cells = forecasts[-data.summing_matrix.shape[1] :, COLUMNS["month"]]
    return data.summing_matrix @ cells @ OVER_TIME.T


def reconciled(data: Tourism, year: Year, weights: str, **options: str) -> Floats:
    """Reconcile long tables, whose `period` column holds each row's kind."""
    by_kind = {kind: year.forecasts[:, columns] for kind, columns in COLUMNS.items()}
    forecasts = _long(data, by_kind, "forecast", year.number + 1)
    residuals = None
    if weights != "wls_struct":
        residuals = _long(data, year.residuals, "residual", year.number)
    with warnings.catch_warnings():
        # Negative base forecasts are kept, and counted in the tables.
        warnings.filterwarnings("ignore", ".*negative", NnmintWarning)
        result = reconcile(forecasts, keys=KEYS, weights=weights, residuals=residuals, **options)
    return result["forecast_reconciled"].to_numpy().reshape(-1, len(data.series)).T


def _long(data: Tourism, by_kind: dict[str, Floats], column: str, until: int) -> pd.DataFrame:
    """Return a row for each period and series. The periods end as the year `until` begins."""
    tables = []
    for kind, values in by_kind.items():
        for ago, own in zip(range(values.shape[1], 0, -1), values.T, strict=True):
            start = pd.Timestamp(until, 1, 1) - pd.DateOffset(months=ago * MONTHS[kind])
            tables.append(data.series.assign(period=kind, ds=start, **{column: own}))
    return pd.concat(tables, ignore_index=True)


def two_passes(data: Tourism, year: Year, weights: str, *, nonnegative: bool) -> Floats:
    """hierarchicalforecast across series, with each kind's own residuals, and then over time."""
    from hierarchicalforecast.methods import MinTrace  # an extra

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Replacing negative forecasts")
        warnings.filterwarnings("ignore", module="qpsolvers")  # of dense matrices that it is given
        across = [
            MinTrace(weights, nonnegative).fit_predict(
                S=data.summing_matrix,
                y_hat=year.forecasts[:, columns],
                y_insample=year.residuals[kind],  # it uses only the difference of these two
                y_hat_insample=np.zeros(year.residuals[kind].shape),
            )["mean"]
            for kind, columns in COLUMNS.items()
        ]
        # Over time it refuses weights from residuals.
        over_time = MinTrace("wls_struct", nonnegative)
        return over_time.fit_predict(S=OVER_TIME, y_hat=np.hstack(across).T)["mean"].T
