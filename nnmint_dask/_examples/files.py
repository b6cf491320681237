"""Writes an example as Parquet: forecasts, residuals and actuals, partitioned by day."""

from collections.abc import Sequence
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._examples.example import Example

FIRST_DAY = date(2027, 1, 4)


def key_table(example: Example) -> pa.Table:
    """Return a row of keys for each series. Labels look like `store-007`."""
    return pa.table({key: _labels(key, example.series_codes(key)) for key in example.codes})


def _labels(key: str, codes: Integers) -> pa.Array:
    count = int(codes.max()) + 1
    numbers = pc.utf8_lpad(pa.array(np.arange(1, count + 1)).cast("string"), len(str(count)), "0")
    labels = pc.binary_join_element_wise(key.replace("level_", "L"), numbers, "-")
    return labels.take(pa.array(codes, mask=codes < 0))


def write_example(
    example: Example,
    folder: Path,
    horizons: int,
    periods: int,
    partition: str = "",
    quantiles: Sequence[float] = (),
) -> None:
    """Base quantiles get names such as `forecast-q-0.1`, which `reconcile` finds by itself."""
    names = [f"forecast-q-{np.format_float_positional(p)}" for p in quantiles]
    keys = key_table(example)
    bottom_keys = keys.slice(example.n_series - example.n_bottom)

    def write(
        kind: str, day: int, rows: pa.Table, column: str, values: Floats, **more: Floats
    ) -> None:
        leaf = folder / kind / partition / f"ds={FIRST_DAY + timedelta(day)}"
        leaf.mkdir(parents=True, exist_ok=True)
        for name, numbers in {column: values, **more}.items():
            rows = rows.append_column(name, pa.array(numbers))
        pq.write_table(rows.filter(~np.isnan(values)), leaf / "part-0.parquet")

    for horizon in range(horizons):
        spread = (
            dict(zip(names, example.quantiles(horizon, quantiles), strict=True)) if names else {}
        )
        write("forecasts", horizon, keys, "forecast", example.forecasts(horizon), **spread)
        write("actuals", horizon, bottom_keys, "y", example.actuals(horizon))
    for ago in range(1, periods + 1):
        write("residuals", -ago, keys, "residual", example.residuals(ago))
