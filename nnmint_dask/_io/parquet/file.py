"""Opens one Parquet file, and says what is wrong with one that cannot be read.

That includes types that Arrow reads as plain bytes, structs or times, and so cannot write back.
"""

import base64
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import pyarrow as pa
import pyarrow.parquet as pq

from nnmint_dask._errors import InputError
from nnmint_dask._io.files.kinds import READABLE, START_BYTES, format_of, looks_like_csv
from nnmint_dask._io.files.listing import SourceFile
from nnmint_dask._io.schema import LOST_TYPE
from nnmint_dask._storage import storage
from nnmint_dask._tables.identity.text import frequency_of, period_field
from nnmint_dask._warnings import warn

_SAMPLE_BUFFER = 2**18


@contextmanager
def open_parquet(
    original: SourceFile, path: str, coded: Sequence[str] = (), only_start: bool = False
) -> Iterator[pq.ParquetFile]:
    """Read the `coded` columns as dictionaries. With `only_start`, fetch pages only as needed."""
    with storage.failing_clearly("read", path), storage.open_file(path) as file:
        try:
            yield pq.ParquetFile(
                file,
                read_dictionary=coded or None,
                coerce_int96_timestamp_unit="us",
                pre_buffer=storage.is_url(path) and not only_start,
                buffer_size=_SAMPLE_BUFFER if only_start else 0,
                page_checksum_verification=True,
            )
        except (pa.ArrowException, OSError, UnicodeError) as error:
            # Arrow reports corrupt pages as a bare OSError; the system's own have a number.
            is_corrupt = type(error) is OSError and error.errno is None
            if isinstance(error, MemoryError) or (isinstance(error, OSError) and not is_corrupt):
                raise
            if path == original.path:
                original.require_unchanged()
            start = file.read_at(min(START_BYTES, file.size()), 0) if file.size() else b""
            raise InputError(f"{original.path} {_diagnosis(start, error)}") from None


def _diagnosis(start: bytes, error: Exception) -> str:
    reason = str(error).strip().splitlines()[0].rstrip(".")
    if isinstance(error, NotImplementedError) or reason.startswith("Not yet implemented"):
        return (
            f"uses a part of Parquet that Arrow cannot read ({reason}).\n"
            "Write it with the writer's default encodings and compression."
        )
    damaged = (
        f"is truncated, damaged or not Parquet ({reason}).\n"
        "Write it again, or move it out of the input."
    )
    if start.startswith(b"PAR1") or not start.strip(b"\0"):
        return damaged
    if kind := format_of(start):
        return f"is {kind}, which is not read. Convert it.\n{READABLE}"
    if looks_like_csv(start):
        return f"is not Parquet, and looks like CSV. If it is, rename it.\n{READABLE}"
    return f"{damaged} {READABLE}"


def schema_of(file: pq.ParquetFile) -> pa.Schema:
    """Return the columns' types as their writer meant them."""
    schema = file.schema_arrow
    int96 = {column.path for column in file.schema if column.physical_type == "INT96"}
    for place, field in enumerate(schema):
        if field.name in int96:
            zone = _int96_zone(field.name, file.metadata.metadata or {})
            schema = schema.set(place, field.with_type(pa.timestamp("us", zone)))
        elif frequency := frequency_of(field):
            schema = schema.set(place, period_field(field.name, frequency))
    return schema


def _int96_zone(name: str, about: dict[bytes, bytes]) -> str | None:
    """Spark and Hive store instants. Arrow notes what it stored, but does not read that back."""
    if b"ARROW:schema" not in about or any(key.startswith(b"org.apache.spark") for key in about):
        return "UTC"
    written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(about[b"ARROW:schema"])))
    return next((getattr(f.type, "tz", None) for f in written if f.name == name), "UTC")


_LOST = ("INTERVAL", "GEOMETRY", "GEOGRAPHY", "BSON")


def with_lost_types(schema: pa.Schema, file: pq.ParquetFile) -> pa.Schema:
    """Note on each such column of the file what it was."""
    about, lost = file.metadata.metadata or {}, {}
    with suppress(KeyError, TypeError, ValueError):
        lost = dict.fromkeys(json.loads(about[b"geo"])["columns"], "GEOMETRY")  # GeoParquet
    names = set(schema.names)
    for leaf in file.schema:
        name = leaf.path if leaf.path in names else leaf.path.partition(".")[0]
        kind, _, details = str(leaf.logical_type).upper().partition("(")
        if kind in _LOST:
            lost[name] = kind
        # Arrow's times have no zone, though its older versions say so.
        elif kind == "TIME" and "UTC=TRUE" in details and b"ARROW:schema" not in about:
            lost[name] = "TIME WITH TIME ZONE"
        # The mark is on the group of leaves, which only the schema's text shows.
        elif leaf.path.endswith(".metadata"):
            group = leaf.path.split(".")[-2]
            if f" {group} (Variant" in str(file.schema):
                lost[name] = "VARIANT"
    fields = (
        f.with_metadata({**(f.metadata or {}), LOST_TYPE: lost[f.name]}) if f.name in lost else f
        for f in schema
    )
    return pa.schema(fields, schema.metadata) if lost else schema


def warn_of_lost_types(schema: pa.Schema) -> None:
    """For a data set whose columns are copied to the output."""
    for field in schema:
        if kind := (field.metadata or {}).get(LOST_TYPE):
            warn(
                "lost-type",
                f"A column of the type {kind.decode()} keeps its stored values, but not that type",
                example=f"'{field.name}', which is written as {field.type}",
                remedy="Cast it to text in the input, or join it to the result afterwards.",
            )
