"""The floor: read Parquet files and write them back with one more column, on two threads.

Text that repeats is read as dictionaries. With `--tuned`, the writer also keeps no statistics of
text, and tries no dictionary for numbers.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow.parquet as pq

_REPEATING_BYTES = 4  # per row; text that takes more is mostly distinct, and quicker read plainly


def _texts(about: pq.FileMetaData) -> tuple[list[str], list[str]]:
    """Return the columns of text, and those of them that repeat."""
    groups = [about.row_group(k) for k in range(about.num_row_groups)]
    stored = {
        column.name: sum(group.column(k).total_uncompressed_size for group in groups)
        for k, column in enumerate(about.schema)
        if column.physical_type == "BYTE_ARRAY"
    }
    return list(stored), [n for n in stored if stored[n] < _REPEATING_BYTES * about.num_rows]


def main(source: Path, target: Path, is_tuned: bool) -> None:
    def copy(path: Path) -> None:
        texts, repeating = _texts(about := pq.read_metadata(path))
        table = pq.ParquetFile(path, metadata=about, read_dictionary=repeating).read()
        table = table.append_column("forecast_reconciled", table["forecast"])
        numbers = [name for name in table.column_names if name not in texts]
        tuning = {"use_dictionary": repeating, "write_statistics": numbers} if is_tuned else {}
        destination = target / path.relative_to(source)
        destination.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(table, destination, store_schema=False, **tuning)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(copy, sorted(source.rglob("*.parquet"))))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), "--tuned" in sys.argv[3:])
