"""Names the format of a file from its first bytes, for messages."""

import re

START_BYTES = 1024
READABLE = (
    "The formats that are read are Parquet, Delta and Iceberg tables, .xlsx, and CSV in files "
    "named .csv, .tsv, .txt or .tab, also within .gz, .bz2, .zst or .zip."
)
OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"  # one with a password starts so too
PARQUET = "a Parquet file"

# Each is a start that no CSV header has.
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
    rb"\x1f\x8b": "a gzip archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"\xfd7zXZ": "an xz archive",
    rb"BZh\d1AY": "a bzip2 archive",
    rb"\x04\x22\x4d\x18": "an LZ4 archive",
}


def format_of(start: bytes) -> str | None:
    """Return, say, 'an ORC file', or None if the bytes do not tell."""
    matching = (kind for mark, kind in _SIGNATURES.items() if re.match(mark, start, re.DOTALL))
    return next(matching, None)


def looks_like_csv(start: bytes) -> bool:
    """Whether the first two lines hold some delimiter equally often."""
    lines = start.splitlines()[:2]
    return len(lines) == 2 and any(0 < lines[0].count(d) == lines[1].count(d) for d in b",;\t|")
