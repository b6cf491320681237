"""Writes an example as Parquet: forecasts, residuals and actuals, partitioned by date."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nnmint_dask._arrays import Floats
from nnmint_dask._examples.example import Example
from nnmint_dask._examples.periods import FIRST_DAY, KINDS, Calendar
from nnmint_dask._examples.retail import PLACES, PRODUCTS, PeriodModel, Retailer, RetailSeries
from nnmint_dask._examples.streamed import StreamedRetailer

_ROW_GROUP = 1_000_000
_COLUMNS = {"forecasts": "forecast", "residuals": "residual", "actuals": "y"}


def key_table(example: Example) -> pa.Table:
    """Return a row of keys for each series. Labels look like `store-007`."""
    coded = {key: _labels(example, key, int(own.max()) + 1) for key, own in example.codes.items()}
    return pa.table({key: labels.dictionary_decode() for key, labels in coded.items()})


def _labels(series: Example, key: str, count: int) -> pa.Array:
    """The key has `count` values in all. Parquet stores a dictionary without hashing each row."""
    own, codes = series.codes.get(key), series.series_codes(key)
    first, last = (0, 0) if own is None else (int(own.min()), int(own.max()))
    numbers = pa.array(np.arange(first, last + 1) + 1).cast("string")
    padded = pc.utf8_lpad(numbers, len(str(count)), "0")
    names = pc.binary_join_element_wise(key.replace("level_", "L"), padded, "-")
    indices = pa.array(codes - first, mask=codes < 0)
    return pa.DictionaryArray.from_arrays(indices, names, safe=False)


def _store_block(rows: pa.Table, path: Path) -> None:
    groups = max(1, round(len(rows) / _ROW_GROUP))
    pq.write_table(
        rows,
        path,
        row_group_size=len(rows) // groups + 1,
        use_dictionary=[*PLACES, *PRODUCTS, "y"],
        write_batch_size=65_536,  # Arrow scans the dictionaries for statistics in every batch
        store_schema=False,  # so the keys are read as plain text, as a small example's are
    )


@dataclass(frozen=True)
class _Writer:
    """Writes some series, with a file for each period below a partition such as `country=C1`."""

    folder: Path
    calendar: Calendar
    partition: str
    quantiles: Sequence[float]
    has_actuals: bool
    series: Example
    keys: pa.Table
    name: str = "part-0.parquet"
    store: Callable[[pa.Table, Path], None] = pq.write_table

    def day(self, day: int) -> None:
        """Every day of every period has actuals, so that whole weeks and months can be scored."""
        if "day" in self.calendar.kinds and 0 <= day < self.calendar.days:
            spread = self.series.quantiles(day, self.quantiles) if self.quantiles else ()
            self._write("forecasts", "day", day, self.series.forecasts(day), spread)
        if self.has_actuals:
            self._write("actuals", None, day, self.series.actuals(day))

    def past_day(self, ago: int) -> None:
        self._write("residuals", "day", -ago, self.series.residuals(ago))

    def longer_periods(self, kind: str, past: int) -> None:
        assert isinstance(self.series, Retailer)
        model = PeriodModel(self.series, KINDS.index(kind))
        for days in self.calendar.future(kind):
            spread = model.quantiles(days, self.quantiles) if self.quantiles else ()
            self._write("forecasts", kind, days.start, model.forecasts(days), spread)
        for days in self.calendar.past(kind, past):
            self._write("residuals", kind, days.start, model.residuals(days))

    def _write(
        self, name: str, kind: str | None, day: int, values: Floats, spread: Iterable[Floats] = ()
    ) -> None:
        below = f"period={kind}" if kind and self.calendar.has_longer_periods else ""
        leaf = self.folder / name / self.partition / below / f"ds={self.calendar.date_of(day)}"
        leaf.mkdir(parents=True, exist_ok=True)
        rows = self.keys.slice(len(self.keys) - len(values))  # the bottom series come last
        rows = rows.append_column(_COLUMNS[name], pa.array(values))
        for p, numbers in zip(self.quantiles, spread, strict=False):
            # `reconcile` finds these names by itself.
            title = f"forecast-q-{np.format_float_positional(p)}"
            rows = rows.append_column(title, pa.array(numbers))
        is_known = ~np.isnan(values)
        self.store(rows if is_known.all() else rows.filter(is_known), leaf / self.name)


def write_example(
    example: Example | StreamedRetailer,
    folder: Path,
    calendar: Calendar | int,
    periods: int,
    partition: str = "",
    quantiles: Sequence[float] = (),
    actuals: bool = True,
) -> int:
    """Write a calendar's periods, or some days, and `periods` residuals of each kind.

    Return the number of series.
    """
    if isinstance(calendar, int):
        calendar = Calendar(("day",), FIRST_DAY, calendar)
    writer, cuts = partial(_Writer, folder, calendar, partition, quantiles), calendar.cuts
    steps = [partial(_Writer.day, day=day) for day in range(cuts[0], cuts[-1])]
    for kind in calendar.kinds:
        if kind == "day":
            steps += [partial(_Writer.past_day, ago=ago) for ago in range(1, periods + 1)]
        else:
            steps.append(partial(_Writer.longer_periods, kind=kind, past=periods))
    if isinstance(example, Example):
        whole = writer(actuals, example, key_table(example))
        for step in steps:
            step(whole)
        return example.n_series

    def on_block(step: Callable[[_Writer], None], number: int, block: RetailSeries) -> None:
        keys = pa.table({key: _labels(block, key, count) for key, count in block.counts.items()})
        name = f"part-{number:0{len(str(len(example.blocks)))}}.parquet"
        step(writer(actuals and "item" in block.codes, block, keys, name, _store_block))

    for step in steps:
        series = example.visit(partial(on_block, step))
    return series
