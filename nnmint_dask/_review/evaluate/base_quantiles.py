"""The quantiles before reconciliation: those of the distribution that the run drew from."""

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._draws.marginals import QuantileCurves
from nnmint_dask._options import TableOptions
from nnmint_dask._review.evaluate.residuals import QuantilesOf
from nnmint_dask._review.reading import OutputHorizons


def base_quantiles(
    horizons: OutputHorizons, model: int, residuals: QuantilesOf | None
) -> Floats | None:
    """Return probabilities × horizons × series, with NaN for a series that has none."""
    options = horizons.part.options
    if not options.quantiles:
        return None
    if options.sample:
        draws = map(horizons.columns.base_draws[model].take, horizons.draw_rows)
        by_horizon = [np.quantile(own, options.quantiles, axis=0) for own in draws]
        return horizons.masked(np.stack(by_horizon, axis=1), np.nan)
    base = horizons.base(model)
    if columns := options.base_quantile_columns(options.value[model]):
        given = horizons.quantiles(columns).reshape(len(columns), -1).T
        curves = QuantileCurves(base.ravel(), given, list(columns.values()), options.draws)
        quantiles = curves.at(options.quantiles)
        quantiles[curves.lacking] = np.nan
        return quantiles.T.reshape(-1, *base.shape)
    return residuals(horizons, model).around(base) if residuals else None


def describe_base(options: TableOptions, model: int, has_residuals: bool) -> str | None:
    """Return words that follow 'The base quantiles are'."""
    if options.sample:
        return "those of the base draws"
    if columns := options.base_quantile_columns(options.value[model]):
        names = list(columns)
        named = ", ".join(names) if len(names) <= 4 else f"{names[0]} to {names[-1]}"
        if set(options.quantiles) <= set(columns.values()):
            return f"from the columns {named}"
        return f"from the columns {named}, interpolated as in the run"
    return "the base forecast plus those of its residuals" if has_residuals else None
