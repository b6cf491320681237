"""Parquet types that Arrow reads as plain bytes, structs or times, and so cannot write back."""

import json
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq

from nnmint_dask._io.schema import LOST_TYPE
from nnmint_dask._warnings import warn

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
