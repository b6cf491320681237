"""The floor: read Parquet files and write them back with one more column, on two threads."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow.parquet as pq


def main(source: Path, target: Path) -> None:
    def copy(path: Path) -> None:
        table = pq.ParquetFile(path).read()
        destination = target / path.relative_to(source)
        destination.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(table.append_column("forecast_reconciled", table["forecast"]), destination)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(copy, sorted(source.rglob("*.parquet"))))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
