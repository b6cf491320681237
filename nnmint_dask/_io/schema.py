"""One schema for many files, and how its columns are held in memory and written."""

import base64
import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from nnmint_dask._tables.identity.text import (
    frequency_of,
    is_text,
    periods_as_text,
    periods_from_text,
)

# What a reader knows of a column beyond its type is kept in the field's metadata.
OR_TEXT = b"nnmint.or_text"  # its cells chose its type, so it is text if other files disagree
LOST_TYPE = b"nnmint.lost_type"  # the name of its type in Parquet, which Arrow cannot write


CODED = pa.dictionary(pa.int32(), pa.string())


def may_be_text(field: pa.Field) -> bool:
    return OR_TEXT in (field.metadata or {})


def _without_notes(field: pa.Field) -> pa.Field:
    stored = field.metadata or {}
    kept = {key: value for key, value in stored.items() if key not in (OR_TEXT, LOST_TYPE)}
    return field if kept == stored else field.with_metadata(kept)


class SchemaConflict(Exception):
    """Says how one schema differs from another."""


def merge_schemas(known: pa.Schema, other: pa.Schema) -> pa.Schema:
    """Return a schema that holds both without loss. A column of nulls fits any type."""
    for name in sorted(set(known.names) ^ set(other.names)):
        raise SchemaConflict(f"{'lacks' if name in known.names else 'adds'} the column '{name}'")
    fields = [_merge_fields(field, other.field(field.name)) for field in known]
    return pa.schema([field.with_nullable(True) for field in fields], known.metadata)


def _merge_fields(known: pa.Field, other: pa.Field) -> pa.Field:
    merged = known.with_type(_merge_types(known, other))
    return merged.with_metadata(other.metadata) if may_be_text(other) else merged


def _merge_types(known: pa.Field, other: pa.Field) -> pa.DataType:
    one, another = (decoded_type(field.type) for field in (known, other))
    if known.type == other.type or pa.types.is_null(another):
        return known.type
    if pa.types.is_null(one):
        return other.type
    if is_text(one) and is_text(another):
        return known.type if is_ordered(known) and is_ordered(other) else pa.string()
    for day, moment in ((one, another), (another, one)):
        if pa.types.is_date(day) and pa.types.is_timestamp(moment) and moment.tz is None:
            return moment
    try:
        pair = [pa.schema([("column", kind)]) for kind in (one, another)]
        return pa.unify_schemas(pair, promote_options="permissive").field(0).type
    except pa.ArrowException:
        if may_be_text(known) or may_be_text(other):
            return pa.string()
        raise SchemaConflict(
            f"has '{known.name}' as {_named(other)}, not {_named(known)}"
        ) from None


def _named(field: pa.Field) -> str:
    frequency = frequency_of(field)
    return f"period[{frequency}]" if frequency else str(decoded_type(field.type))


def is_ordered(field: pa.Field) -> bool:
    """Whether it is an ordered categorical. Only its dictionary tells the order, so keep that."""
    return bool(pa.types.is_dictionary(field.type) and field.type.ordered)


def decoded_type(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _repeated(value: pa.Scalar, count: int, kind: pa.DataType) -> pa.Array:
    if kind != CODED:
        return pa.repeat(value, count).cast(kind)
    label = pa.repeat(value, 1).cast(pa.string())
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), label, safe=False)


@dataclass(frozen=True)
class Shape:
    """A data set's columns. The `coded` ones repeat a few values, and text ones stay as codes."""

    schema: pa.Schema  # partition columns included
    coded: frozenset[str]

    def held_type(self, name: str) -> pa.DataType:
        if frequency_of(field := self.schema.field(name)):
            return CODED
        kind = decoded_type(field.type)
        if not is_text(kind):
            return kind
        return CODED if name in self.coded else pa.large_string()

    def conform(
        self, table: pa.Table, constants: Mapping[str, pa.Scalar], names: list[str]
    ) -> pa.Table:
        """Return the columns `names` in their held types, with the `constants` filled in."""
        columns = []
        for name in names:
            kind = self.held_type(name)
            if name in constants and constants[name].is_valid:
                columns.append(_repeated(constants[name], len(table), kind))
            elif name in constants or table[name].null_count == table.num_rows:
                columns.append(pa.nulls(table.num_rows, kind))
            elif frequency := frequency_of(self.schema.field(name)):
                columns.append(periods_as_text(table[name].combine_chunks(), frequency))
            elif kind == CODED and not pa.types.is_dictionary(table[name].type):
                columns.append(table[name].cast(pa.string()).dictionary_encode())
            else:
                columns.append(table[name].cast(kind))
        return pa.table(columns, names)

    def parquet_bytes(
        self, table: pa.Table, partitions: Collection[str], row_groups: Sequence[int] = ()
    ) -> pa.Buffer:
        """Encode a table, less the `partitions`, so that readers see the input's types.

        `row_groups` gives their numbers of rows, where the caller must choose them.
        """
        table = table.drop_columns(list(partitions)).unify_dictionaries()
        for place, name in enumerate(table.column_names):
            if name in self.schema.names and (frequency := frequency_of(self.schema.field(name))):
                periods = periods_from_text(table[name].combine_chunks(), frequency)
                table = table.set_column(place, name, periods)
        declared = pa.schema(
            [self._declared(field) for field in table.schema], self._metadata(table.column_names)
        )
        sink = pa.BufferOutputStream()
        with pq.ParquetWriter(
            sink,
            table.schema,
            store_schema=False,  # or readers would get our dictionaries in place of text
            use_dictionary=[name for name in table.column_names if name in self.coded],
            # A file holds whole hierarchies, so the range of a key would exclude nothing.
            write_statistics=[f.name for f in table.schema if not is_text(decoded_type(f.type))],
            write_batch_size=16_384,
        ) as writer:
            for rows in row_groups:
                writer.write_table(table.slice(0, rows), row_group_size=rows)
                table = table.slice(rows)
            if not row_groups:
                writer.write_table(table)
            stored = {b"ARROW:schema": base64.b64encode(declared.serialize().to_pybytes())}
            writer.add_key_value_metadata({**(declared.metadata or {}), **stored})
        return sink.getvalue()

    def _declared(self, held: pa.Field) -> pa.Field:
        if held.name not in self.schema.names:
            return held
        field = _without_notes(self.schema.field(held.name)).with_nullable(True)
        if pa.types.is_dictionary(field.type):  # files may have more labels together than apart
            field = field.with_type(
                pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered)
            )
        return field

    def _metadata(self, names: list[str]) -> dict[bytes, bytes]:
        """Keep what pandas stored about the columns, but not its numbering of one file's rows."""
        try:
            about = json.loads((self.schema.metadata or {})[b"pandas"])
            about["index_columns"] = [c for c in about["index_columns"] if c in names]
            about["columns"] = [c for c in about["columns"] if c["field_name"] in names]
        except (KeyError, TypeError, ValueError):
            return {}
        return {b"pandas": json.dumps(about).encode()}
