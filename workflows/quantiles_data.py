"""Reads a data set of the study of quantiles, and finds its base quantiles."""

from dataclasses import dataclass, replace
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from workflows.base_forecasts import cached

Floats = NDArray[np.float64]

PROBABILITIES = [k / 20 for k in range(1, 20)]
INTERVALS = list(range(10, 100, 10))  # percent; with the median, their ends are PROBABILITIES
_SEASON = 12


@dataclass(frozen=True)
class DataSet:
    """Arrays with a row for each series, from the total down to the bottom."""

    summing_matrix: sparse.csr_array
    levels: dict[str, slice]
    forecasts: Floats  # series × horizons
    actuals: Floats  # series × horizons
    residuals: Floats  # series × periods, with NaN for a gap
    history: Floats | None  # series × periods before the forecasts


def read_data_set(folder: Path) -> DataSet:
    """Read long tables whose keys are null where a series is summed over them."""
    forecasts = _read(folder / "forecasts.parquet", "forecast")
    keys = [column for column in forecasts if column not in ("ds", "forecast")]
    times = sorted(set(forecasts["ds"]))
    series = forecasts[keys].drop_duplicates().sort_values(keys, ignore_index=True)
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
    series, (rows, columns) = pd.concat(members), np.vstack(blocks).T
    summing_matrix = sparse.csr_array((np.ones(len(rows)), (rows, columns)))

    def wide(table: pd.DataFrame, value: str) -> pd.DataFrame:
        numbered = table.merge(series, on=keys)
        return numbered.pivot(index="row", columns="ds", values=value).reindex(range(first))

    def summed_up(name: str, *, before: bool) -> Floats:
        table = wide(_read(folder / name, "y"), "y").iloc[-len(bottom) :]
        table = table.loc[:, table.columns < times[0]] if before else table.reindex(columns=times)
        if table.empty or table.isna().any(axis=None):
            raise ValueError(f"{folder / name} needs a value of every bottom series at every time.")
        return summing_matrix @ table.to_numpy(float)

    has_history = (folder / "history.parquet").exists()
    return DataSet(
        summing_matrix,
        levels,
        wide(forecasts, "forecast").to_numpy(float),
        summed_up("actuals.parquet", before=False),
        wide(_read(folder / "residuals.parquet", "residual"), "residual").to_numpy(float),
        summed_up("history.parquet", before=True) if has_history else None,
    )


def _read(path: Path, value: str) -> pd.DataFrame:
    if not path.exists():
        raise ValueError(f"{path} does not exist.")
    table = pd.read_parquet(path)
    if absent := [column for column in ("ds", value) if column not in table]:
        raise ValueError(f"{path} lacks the columns {', '.join(absent)}.")
    return table


def residual_quantiles(data: DataSet, periods: int) -> Floats:
    """Return each forecast plus the quantiles of its own residuals in the latest periods."""
    latest = np.sort(data.residuals[:, -periods:], axis=1)  # NaN goes last
    counts = (~np.isnan(latest)).sum(axis=1)
    offsets = np.zeros((len(latest), len(PROBABILITIES)))
    for count in np.unique(counts[counts > 0]):  # np.nanquantile goes row by row
        alike = counts == count
        offsets[alike] = np.quantile(latest[alike, :count], PROBABILITIES, axis=1).T
    return data.forecasts[:, :, None] + offsets[:, None, :]


def normal_quantiles(data: DataSet) -> Floats:
    """Return normal quantiles around each forecast, with the variance of its residuals."""
    deviations = np.sqrt(np.nanmean(data.residuals**2, axis=1))
    scores = np.array([NormalDist().inv_cdf(p) for p in PROBABILITIES])
    return data.forecasts[:, :, None] + deviations[:, None, None] * scores


def with_statsforecast(data: DataSet, cache: Path) -> tuple[DataSet, Floats]:
    """Fit AutoETS to a monthly history. Return its forecasts and residuals, and its quantiles."""
    horizons = data.forecasts.shape[1]
    fit = cached(cache, f"intervals-{horizons}", data.history, lambda: _fit(data.history, horizons))
    refitted = replace(data, forecasts=fit["mean"], residuals=data.history - fit["fitted"])
    return refitted, fit["quantiles"]


def _fit(history: Floats, horizons: int) -> dict[str, Floats]:
    from statsforecast.models import AutoETS  # an extra, and slow to import

    fits = [
        AutoETS(season_length=_SEASON).forecast(series, horizons, level=INTERVALS, fitted=True)
        for series in history
    ]
    names = [*(f"lo-{i}" for i in INTERVALS[::-1]), "mean", *(f"hi-{i}" for i in INTERVALS)]
    return {
        "mean": np.array([fit["mean"] for fit in fits], float),
        "fitted": np.array([fit["fitted"] for fit in fits], float),
        "quantiles": np.array([np.column_stack([fit[n] for n in names]) for fit in fits], float),
    }
