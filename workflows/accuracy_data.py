"""Reads a data set that was forecast from many origins, as arrays for each origin."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from nnmint_dask import Hierarchy

Floats = NDArray[np.float64]

_FORECASTS = ("forecast", "forecast-lo-80", "forecast-hi-80")


@dataclass(frozen=True)
class Origin:
    """Arrays with a row for each series, from the total down to the bottom."""

    hierarchy: Hierarchy
    levels: dict[str, slice]
    forecasts: Floats  # series × horizons, as are the next three
    low: Floats  # the ends of the 80% interval
    high: Floats
    actuals: Floats
    residuals: Floats  # series × periods, with NaN for a gap

    @property
    def base_quantiles(self) -> dict[float, Floats]:
        return {0.1: self.low, 0.9: self.high}


def read_origins(folder: Path) -> list[Origin]:
    """Read long tables whose keys are null where a series is summed over them."""
    forecasts = _by_origin(folder / "forecasts.parquet", *_FORECASTS)
    residuals = _by_origin(folder / "residuals.parquet", "residual")
    actuals = _by_origin(folder / "actuals.parquet", "y")
    origins = []
    for origin, own in forecasts.items():
        try:
            if origin not in residuals or origin not in actuals:
                raise ValueError("it needs both residuals and actuals")
            origins.append(_origin(own, residuals[origin], actuals[origin]))
        except ValueError as error:
            raise ValueError(f"In {folder}, at the origin {origin}: {error}.") from None
    return origins


def _by_origin(path: Path, *values: str) -> dict[object, pd.DataFrame]:
    if not path.exists():
        raise ValueError(f"{path} does not exist.")
    table = pd.read_parquet(path, dtype_backend="pyarrow")
    if absent := [column for column in ("origin", "ds", *values) if column not in table]:
        raise ValueError(f"{path} lacks the columns {', '.join(absent)}.")
    return {origin: own.drop(columns="origin") for origin, own in table.groupby("origin")}


def _origin(forecasts: pd.DataFrame, residuals: pd.DataFrame, actuals: pd.DataFrame) -> Origin:
    keys = [column for column in forecasts if column not in ("ds", *_FORECASTS)]
    series, levels, summing_matrix = _structure(forecasts[keys].drop_duplicates())

    def wide(table: pd.DataFrame, value: str, times: pd.Series) -> Floats:
        cells = table.merge(series, on=keys).pivot(index="row", columns="ds", values=value)
        cells = cells.reindex(index=series["row"], columns=times.drop_duplicates().sort_values())
        return cells.to_numpy(float, na_value=np.nan)

    point, low, high = (wide(forecasts, value, forecasts["ds"]) for value in _FORECASTS)
    if np.isnan([point, low, high]).any():
        raise ValueError("every series needs a forecast and an interval at every time")
    sold = wide(actuals, "y", forecasts["ds"])[-summing_matrix.shape[1] :]
    if np.isnan(sold).any():
        raise ValueError("every bottom series needs an actual at every time")
    errors = wide(residuals, "residual", residuals["ds"])
    hierarchy = Hierarchy.from_summing_matrix(summing_matrix)
    return Origin(hierarchy, levels, point, low, high, summing_matrix @ sold, errors)


def _structure(series: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, slice], sparse.csr_array]:
    """Return the series in order, each with its `row`, the rows of each level, and S."""
    keys = list(series)
    series = series.sort_values(keys, ignore_index=True)
    bottom = series.dropna(ignore_index=True).reset_index(names="column")
    kinds = series.groupby([series[key].notna() for key in keys])

    members, blocks, levels, first = [], [], {}, 0
    for is_set, level in sorted(kinds, key=lambda kind: (sum(kind[0]), len(kind[1]))):
        on = [key for key, wanted in zip(keys, is_set, strict=True) if wanted]
        level = level.assign(row=range(first, first + len(level)))
        members.append(level)
        pairs = level.merge(bottom, on=on) if on else level.merge(bottom, how="cross")
        blocks.append(pairs[["row", "column"]].to_numpy())
        levels[", ".join(on) or "total"] = slice(first, first + len(level))
        first += len(level)
    rows, columns = np.vstack(blocks).T
    return pd.concat(members), levels, sparse.csr_array((np.ones(len(rows)), (rows, columns)))
