"""Writes an example as Parquet: forecasts, residuals and actuals, partitioned by date."""

from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._examples.example import Example
from nnmint_dask._examples.period_model import PeriodModel
from nnmint_dask._examples.periods import FIRST_DAY, KINDS, Calendar
from nnmint_dask._examples.retail import Retailer


def key_table(example: Example) -> pa.Table:
    """Return a row of keys for each series. Labels look like `store-007`."""
    return pa.table({key: _labels(key, example.series_codes(key)) for key in example.codes})


def _labels(key: str, codes: Integers) -> pa.Array:
    count = int(codes.max()) + 1
    numbers = pc.utf8_lpad(pa.array(np.arange(1, count + 1)).cast("string"), len(str(count)), "0")
    labels = pc.binary_join_element_wise(key.replace("level_", "L"), numbers, "-")
    return labels.take(pa.array(codes, mask=codes < 0))


class _Writer:
    """Writes one file for each date, below a partition such as `country=C1`."""

    def __init__(self, example: Example, folder: Path, partition: str, quantiles: Sequence[float]):
        self._folder, self._partition = folder, partition
        self._keys = key_table(example)
        # `reconcile` finds these names by itself.
        self._names = [f"forecast-q-{np.format_float_positional(p)}" for p in quantiles]

    def forecasts(
        self, day: date, values: Floats, quantiles: Iterable[Floats], below: str = ""
    ) -> None:
        spread = dict(zip(self._names, quantiles, strict=True))
        self._write("forecasts", below, day, "forecast", values, **spread)

    def residuals(self, day: date, values: Floats, below: str = "") -> None:
        self._write("residuals", below, day, "residual", values)

    def actuals(self, day: date, values: Floats) -> None:
        self._write("actuals", "", day, "y", values)

    def _write(
        self, name: str, below: str, day: date, column: str, values: Floats, **more: Floats
    ) -> None:
        leaf = self._folder / name / self._partition / below / f"ds={day}"
        leaf.mkdir(parents=True, exist_ok=True)
        rows = self._keys.slice(len(self._keys) - len(values))  # the bottom series come last
        for title, numbers in {column: values, **more}.items():
            rows = rows.append_column(title, pa.array(numbers))
        pq.write_table(rows.filter(~np.isnan(values)), leaf / "part-0.parquet")


def write_example(
    example: Example,
    folder: Path,
    horizons: int,
    periods: int,
    partition: str = "",
    quantiles: Sequence[float] = (),
) -> None:
    """Write some days of forecasts, and `periods` days of residuals."""
    calendar = Calendar(("day",), FIRST_DAY, horizons)
    writer = _Writer(example, folder, partition, quantiles)
    _write_days(writer, example, calendar, periods, quantiles)
    _write_actuals(writer, example, calendar)


def write_periods(
    retailer: Retailer,
    folder: Path,
    calendar: Calendar,
    periods: int,
    partition: str = "",
    quantiles: Sequence[float] = (),
) -> None:
    """Write each kind of period below `period=KIND`, with `periods` residuals of each."""
    writer = _Writer(retailer, folder, partition, quantiles)
    for kind in calendar.kinds:
        below = f"period={kind}" if calendar.has_longer_periods else ""
        if kind == "day":
            _write_days(writer, retailer, calendar, periods, quantiles, below)
            continue
        model = PeriodModel(retailer, KINDS.index(kind))
        for period in calendar.future(kind):
            days = period.days_from(calendar.first_day)
            spread = model.quantiles(days, quantiles) if quantiles else ()
            writer.forecasts(period.start, model.forecasts(days), spread, below)
        for period in calendar.past(kind, periods):
            days = period.days_from(calendar.first_day)
            writer.residuals(period.start, model.residuals(days), below)
    _write_actuals(writer, retailer, calendar)


def _write_days(
    writer: _Writer,
    example: Example,
    calendar: Calendar,
    periods: int,
    quantiles: Sequence[float],
    below: str = "",
) -> None:
    for horizon, day in enumerate(calendar.future("day")):
        spread = example.quantiles(horizon, quantiles) if quantiles else ()
        writer.forecasts(day.start, example.forecasts(horizon), spread, below)
    for ago, day in enumerate(calendar.past("day", periods), start=1):
        writer.residuals(day.start, example.residuals(ago), below)


def _write_actuals(writer: _Writer, example: Example, calendar: Calendar) -> None:
    """Every day of every period has actuals, so that whole weeks and months can be scored."""
    for day in calendar.extent.days_from(calendar.first_day):
        writer.actuals(calendar.first_day + timedelta(day), example.actuals(day))
