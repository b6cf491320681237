"""A file's kind, by its name or its first bytes, and which files of a folder are read."""

import os
import re
from collections.abc import Sequence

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

START_BYTES = 1024
READABLE = (
    "The formats that are read are Parquet, Delta and Iceberg tables, .xlsx, and CSV in files "
    "named .csv, .tsv, .txt or .tab, also within .gz, .bz2, .zst or .zip."
)
OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"  # one with a password starts so too
PARQUET = "a Parquet file"

_PACKINGS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d(1AY|\x17rE)",
    "Zstandard": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
# Each is a start that no CSV header has. puremagic and filetype know neither Parquet, Feather nor
# ORC, and take a header that starts with BMW for an image.
_SIGNATURES = {
    rb"PAR1\x15": PARQUET,
    rb"PARE.*\x00": "an encrypted Parquet file",
    rb"ARROW1\x00|FEA1\x00|\xff\xff\xff\xff": "an Arrow or Feather file",
    rb"ORC.*\x00": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"PK\x03\x04": "an Excel workbook or a zip archive",
    OLD_WORKBOOK: "an Excel workbook",
    rb"SQLite format 3\x00": "an SQLite database",
    rb".{8}DUCK.\x00": "a DuckDB database",
    rb"\x89HDF": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:': "JSON",
    rb"\xfd7zXZ": "an xz archive",
    rb"\x04\x22\x4d\x18": "an LZ4 archive",
    **{mark: f"a {kind} archive" for kind, mark in _PACKINGS.items()},
}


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


def format_of(start: bytes) -> str | None:
    """Return, say, 'an ORC file', or None if the bytes do not tell."""
    matching = (kind for mark, kind in _SIGNATURES.items() if re.match(mark, start, re.DOTALL))
    return next(matching, None)


def packing_of(start: bytes) -> str | None:
    """Return the kind of archive, if it is one that CSV is read from."""
    return next((kind for kind, mark in _PACKINGS.items() if re.match(mark, start)), None)


def looks_like_csv(start: bytes) -> bool:
    """Whether the first two lines hold some delimiter equally often."""
    lines = start.splitlines()[:2]
    return len(lines) == 2 and any(0 < lines[0].count(d) == lines[1].count(d) for d in b",;\t|")
