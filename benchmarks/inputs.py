"""The benchmarks' data. Each data set is written once, and kept for later runs."""

from collections.abc import Callable, Iterator
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.measure import Bench
from nnmint_dask._examples.example import Example
from nnmint_dask._examples.files import key_table, write_example
from nnmint_dask._examples.periods import FIRST_DAY, KINDS, Calendar
from nnmint_dask._examples.retail import Retailer
from nnmint_dask._examples.streamed import StreamedRetailer
from nnmint_dask._examples.tree import PaperTree

RETAIL_KEYS = ("--keys", "region,store,category,department,item")
_FILES = 4  # of unpartitioned input


def stored(bench: Bench, name: str, write: Callable[[Path], None]) -> Path:
    folder = bench.folder / (f"quick-{name}" if bench.quick else name)
    if not folder.exists():
        (partial := bench.fresh("partial")).mkdir(parents=True)
        write(partial)
        partial.rename(folder)
    return folder


def retailer(bench: Bench, millions: float = 1) -> Retailer:
    """Return a crossed hierarchy with about that many million bottom series."""
    stores = max(2, round(bench.size(100, 10) * millions**0.5))
    return Retailer(round(bench.size(1_250_000, 3_000) * millions / stores), stores)


def tree(bench: Bench) -> PaperTree:
    return PaperTree(bench.size(12, 6))


def tree_keys(bench: Bench) -> tuple[str, str]:
    return "--keys", ",".join(f"level_{k + 1}" for k in range(bench.size(12, 6)))


def crossed_files(bench: Bench, millions: float, horizons: int, periods: int = 0) -> Path:
    """Return a folder of `forecasts`, `actuals` and `residuals`, partitioned by day."""
    name = f"crossed-{millions:g}m-{horizons}h-{periods}p"
    return stored(
        bench, name, lambda to: write_example(retailer(bench, millions), to, horizons, periods)
    )


def streamed_files(bench: Bench, stores: int, items: int) -> Path:
    """Return a folder of one day's `forecasts`, with 0.8 bottom series for each store and item."""

    def write(to: Path) -> None:
        example = StreamedRetailer(items, stores, 0.8, 0)
        calendar = Calendar(("day",), FIRST_DAY, 1)
        write_example(example, to, calendar, 0, actuals=False)

    return stored(bench, f"streamed-{stores}-{items}", write)


def quantile_files(bench: Bench) -> Path:
    """Return one day of the crossed million, with three base quantiles and residuals."""
    periods, quantiles = bench.size(60, 8), (0.1, 0.5, 0.9)
    return stored(
        bench, "quantiles", lambda to: write_example(retailer(bench), to, 1, periods, "", quantiles)
    )


def straddled_months(bench: Bench) -> Path:
    """Return a hierarchy of M5's size over 28 days, 4 weeks, and 2 months that a week joins."""
    calendar, periods = Calendar(KINDS, date(2027, 3, 15), 28), bench.size(30, 8)

    def write(to: Path) -> None:
        example = Retailer(bench.size(3_049, 20), bench.size(10, 4), density=1)
        write_example(example, to, calendar, periods)

    return stored(bench, "straddled-months", write)


def days_and_weeks(bench: Bench) -> Path:
    """Return the crossed million over 28 days and their 4 weeks."""
    calendar = Calendar(("day", "week"), FIRST_DAY, 28)
    return stored(
        bench, "days-and-weeks", lambda to: write_example(retailer(bench), to, calendar, 8)
    )


def tree_files(bench: Bench) -> Path:
    return stored(bench, "tree", lambda to: write_example(tree(bench), to, 6, 0))


def shuffled(bench: Bench, source: Path) -> Path:
    """Return a copy of the forecasts in which each file has an order of its own."""

    def write(to: Path) -> None:
        rng = np.random.default_rng(0)
        for path in sorted(source.glob("forecasts/*/*.parquet")):
            (to / path.parent.name).mkdir()
            table = pq.ParquetFile(path).read()
            pq.write_table(
                table.take(rng.permutation(len(table))), to / path.parent.name / path.name
            )

    return stored(bench, f"{source.name}-shuffled", write)


def _series_by_series(example: Example, horizons: int, group: int) -> Iterator[pa.Table]:
    """Yield rows as forecasting libraries write them: each series, then its horizons."""
    keys = key_table(example)
    values = np.column_stack([example.forecasts(h) for h in range(horizons)])
    days = pa.array([FIRST_DAY + timedelta(h) for h in range(horizons)])
    for series in np.array_split(np.arange(len(keys)), 1 + values.size // 2**20):
        table = keys.take(np.repeat(series, horizons))
        table = table.append_column("country", pa.repeat(f"C{group:05}", len(table)))
        table = table.append_column("ds", days.take(np.tile(np.arange(horizons), len(series))))
        yield table.append_column("forecast", pa.array(values[series].ravel()))


def unpartitioned(
    bench: Bench, name: str, groups: int, horizons: int, example: Callable[[int], Example]
) -> Path:
    """Return a few plain files that hold each group's hierarchy."""

    def write(to: Path) -> None:
        writers: list[pq.ParquetWriter] = []
        pending: list[pa.Table] = []
        rows = written = 0

        def flush() -> None:
            nonlocal rows, written
            if len(writers) < _FILES:
                writers.append(pq.ParquetWriter(to / f"{len(writers)}.parquet", pending[0].schema))
            writers[written % _FILES].write_table(pa.concat_tables(pending))
            pending.clear()
            rows, written = 0, written + 1

        for group in range(groups):
            for table in _series_by_series(example(group), horizons, group):
                if pending and rows + len(table) > 2**20:
                    flush()
                pending.append(table)
                rows += len(table)
        flush()
        for writer in writers:
            writer.close()

    return stored(bench, f"{name}-{groups}g-{horizons}h", write)


def tree_as_ids(bench: Bench) -> Path:
    """Return the tree's `forecasts` by `unique_id`, and its `hierarchy.parquet`."""

    def write(to: Path) -> None:
        example = tree(bench)
        keys = key_table(example)
        ids, parents, first = [pa.array(["total"])], [], 1
        for level in example.levels[1:]:
            nodes = keys.slice(first, level.size)
            above = (
                nodes[level.keys[-2]]
                if len(level.keys) > 1
                else pa.chunked_array([["total"] * len(nodes)])
            )
            ids += nodes[level.keys[-1]].chunks
            parents += above.chunks
            first += level.size
        links = {"parent": pa.chunked_array(parents), "child": pa.chunked_array(ids[1:])}
        pq.write_table(pa.table(links), to / "hierarchy.parquet")
        for h in range(6):
            (leaf := to / "forecasts" / f"ds={FIRST_DAY + timedelta(h)}").mkdir(parents=True)
            table = pa.table({"unique_id": pa.chunked_array(ids), "forecast": example.forecasts(h)})
            pq.write_table(table, leaf / "part-0.parquet")

    return stored(bench, "tree-ids", write)
