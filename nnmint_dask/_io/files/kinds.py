"""Tells which files of a folder are read, and which of the others may hold data."""

import os
import re
from collections.abc import Sequence

from nnmint_dask._io.files.magic_bytes import START_BYTES, looks_like_csv
from nnmint_dask._storage import storage

_PARQUET = re.compile(r"\.(parquet|parq|pq|pqt)(\.(gzip|gz|snappy|zstd?|brotli|br|lz4))?\Z", re.I)
# Dask names its files `0.part`, `1.part` and so on.
_CSV = re.compile(r"(\.(csv|tsv|txt|tab)|/\d+\.part)(\.(gz|bz2|zst|zip))?\Z", re.I)
_ARCHIVE = re.compile(r"\.(bz2|zst|zip)\Z", re.I)
_NO_DATA = re.compile(
    r"""(
        _\$folder\$  # EMR's stand-in for a folder
      | /_(success|(common_)?metadata|(started|committed)_\w+)
      | /_spark_metadata/.* | /\.(git|dvc|svn|hg)/.*
      | /\.[^./]+ | /\._[^/]+ | /thumbs\.db | /~\$[^/]+ | /\.~lock[^/]+  # desktops and editors
      | /(readme|licen[cs]e|changelog|notes)(\.txt)?
      | (/_[^/]*|manifest|metadata|schema)\.json
      | \.(crc|md5|sha\d*(sum)?|metadata|manifest|lock|dvc)
      | \.(md|rst|log|pdf|docx?|html?|png|jpe?g|svg|ya?ml|toml|ini|cfg|py|r|sql|sh|ipynb)
    )\Z""",
    re.I | re.VERBOSE,
)


def is_hidden(relative: str) -> bool:
    """Whether Arrow's readers skip the file. Spark keeps partitions such as `_id=1`, as we do."""
    names = relative.split("/")
    return any(name.startswith(".") or (name.startswith("_") and "=" not in name) for name in names)


def is_csv(path: str) -> bool:
    return bool(_CSV.search(path) or (_ARCHIVE.search(path) and not _PARQUET.search(path)))


def is_workbook(path: str) -> bool:
    return path.lower().endswith(".xlsx")


def is_spreadsheet(path: str) -> bool:
    """Whether it is a CSV file or a workbook. Neither gives its columns a type."""
    return is_csv(path) or is_workbook(path)


def has_data_ending(path: str) -> bool:
    return is_spreadsheet(path) or _PARQUET.search(path) is not None


def sort_files(
    root: str, entries: Sequence[storage.Entry]
) -> tuple[list[storage.Entry], list[storage.Entry]]:
    """Return the files to read, and the others, less markers, checksums and notes."""
    # Some tools stand in for a folder on S3 with an empty object of its name.
    folders = {e.path[: m.start()] for e in entries for m in re.finditer("/", e.path)}
    files = [e for e in entries if e.size or e.path not in folders]
    files = [e for e in files if not _NO_DATA.search(e.path[len(root) :])]
    visible = [e for e in files if not is_hidden(e.path[len(root) :])]
    # Hive and Athena write no ending.
    parquet = {e for e in visible if _PARQUET.search(e.path) or not os.path.splitext(e.path)[1]}
    # Beside Parquet files, a .txt file is a note.
    notes = (".txt",) if parquet else ()
    data = [
        e for e in visible if e in parquet or (_CSV.search(e.path) and not e.path.endswith(notes))
    ]
    # Beside other data, a workbook or an archive is more likely a copy or a report.
    data = data or [e for e in visible if is_spreadsheet(e.path)]
    return data, sorted(set(files) - set(data))


def may_hold_data(file: storage.Entry) -> bool:
    if file.size and file.path.endswith(".txt"):
        return looks_like_csv(storage.read(file.path, 0, min(file.size, START_BYTES)))
    return file.size > 0
