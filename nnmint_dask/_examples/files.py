"""Writes an example as Parquet: forecasts, residuals and actuals, partitioned by date."""

from collections.abc import Callable, Iterable, Sequence
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._examples.example import Example
from nnmint_dask._examples.period_model import PeriodModel
from nnmint_dask._examples.periods import FIRST_DAY, KINDS, Calendar
from nnmint_dask._examples.retail import Retailer, RetailSeries
from nnmint_dask._examples.streamed import StreamedRetailer

_ROW_GROUP = 1_000_000


def key_table(example: Example) -> pa.Table:
    """Return a row of keys for each series. Labels look like `store-007`."""
    return pa.table({key: _labels(key, example.series_codes(key)) for key in example.codes})


def _labels(key: str, codes: Integers) -> pa.Array:
    count = int(codes.max()) + 1
    return _names(key, range(count), count).take(pa.array(codes, mask=codes < 0))


def _names(key: str, codes: range, count: int) -> pa.Array:
    """Return the labels of some of a key's `count` values."""
    numbers = pa.array(np.arange(codes.start, codes.stop) + 1).cast("string")
    padded = pc.utf8_lpad(numbers, len(str(count)), "0")
    return pc.binary_join_element_wise(key.replace("level_", "L"), padded, "-")


def _encoded_labels(piece: RetailSeries, key: str) -> pa.Array:
    """Return a piece's labels as a dictionary, which Parquet stores without hashing each row."""
    own = piece.codes.get(key)
    used = range(1) if own is None else range(own.min(), own.max() + 1)
    codes = piece.series_codes(key)
    indices = pa.array(codes - used.start, mask=codes < 0)
    return pa.DictionaryArray.from_arrays(indices, _names(key, used, piece.counts[key]), safe=False)


class _Writer:
    """Writes one file for each date, below a partition such as `country=C1`."""

    def __init__(self, keys: pa.Table, folder: Path, partition: str, quantiles: Sequence[float]):
        self._keys, self._folder, self._partition = keys, folder, partition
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
        is_known = ~np.isnan(values)
        self._store(rows if is_known.all() else rows.filter(is_known), leaf)

    def _store(self, rows: pa.Table, leaf: Path) -> None:
        pq.write_table(rows, leaf / "part-0.parquet")


class _PieceWriter(_Writer):
    """Writes one of the several files that each date of a streamed retailer has."""

    def __init__(
        self,
        piece: RetailSeries,
        name: str,
        folder: Path,
        partition: str,
        quantiles: Sequence[float],
    ) -> None:
        keys = pa.table({key: _encoded_labels(piece, key) for key in piece.counts})
        super().__init__(keys, folder, partition, quantiles)
        self._name = name

    def _store(self, rows: pa.Table, leaf: Path) -> None:
        groups = max(1, round(len(rows) / _ROW_GROUP))
        pq.write_table(
            rows,
            leaf / self._name,
            row_group_size=len(rows) // groups + 1,
            use_dictionary=[*self._keys.column_names, "y"],
            write_batch_size=65_536,  # Arrow scans the dictionaries for statistics in every batch
            store_schema=False,  # so the keys are read as plain text, as a small example's are
        )


def write_example(
    example: Example,
    folder: Path,
    horizons: int,
    periods: int,
    partition: str = "",
    quantiles: Sequence[float] = (),
    actuals: bool = True,
) -> None:
    """Write some days of forecasts, and `periods` days of residuals."""
    calendar = Calendar(("day",), FIRST_DAY, horizons)
    writer = _Writer(key_table(example), folder, partition, quantiles)
    _write_days(writer, example, calendar, periods, quantiles)
    if actuals:
        _write_actuals(writer, example, calendar)


def write_periods(
    retailer: Retailer,
    folder: Path,
    calendar: Calendar,
    periods: int,
    partition: str = "",
    quantiles: Sequence[float] = (),
    actuals: bool = True,
) -> None:
    """Write each kind of period below `period=KIND`, with `periods` residuals of each."""
    writer = _Writer(key_table(retailer), folder, partition, quantiles)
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
    if actuals:
        _write_actuals(writer, retailer, calendar)


def write_streamed(
    retailer: StreamedRetailer,
    folder: Path,
    calendar: Calendar,
    periods: int,
    partition: str = "",
    quantiles: Sequence[float] = (),
    actuals: bool = True,
) -> int:
    """Write the calendar's days, and `periods` days of residuals. Return the number of series."""

    def future(horizon: int, day: date, writer: _Writer, piece: RetailSeries) -> None:
        spread = piece.quantiles(horizon, quantiles) if quantiles else ()
        writer.forecasts(day, piece.forecasts(horizon), spread)
        if actuals and "item" in piece.codes:
            writer.actuals(day, piece.actuals(horizon))

    def past(ago: int, day: date, writer: _Writer, piece: RetailSeries) -> None:
        writer.residuals(day, piece.residuals(ago))

    def store(
        write: Callable[[_Writer, RetailSeries], None], number: int, piece: RetailSeries
    ) -> None:
        name = f"part-{number:0{len(str(len(retailer.blocks)))}}.parquet"
        write(_PieceWriter(piece, name, folder, partition, quantiles), piece)

    for horizon, day in enumerate(calendar.future("day")):
        series = retailer.visit(partial(store, partial(future, horizon, day.start)))
    for ago, day in enumerate(calendar.past("day", periods), start=1):
        retailer.visit(partial(store, partial(past, ago, day.start)))
    return series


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
