"""Reads structs whose fields have other names in a file than in its table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from nnmint_dask._io.parquet.fragments import ParquetFragment
from nnmint_dask._io.source import Scanner


def inner_fields(kind: pa.DataType) -> list[pa.Field]:
    """Return the fields of structs at any depth, each before those within it."""
    if pa.types.is_map(kind):
        return inner_fields(kind.key_type) + inner_fields(kind.item_type)
    fields = []
    for own in map(kind.field, range(kind.num_fields)):
        fields += [own] * pa.types.is_struct(kind) + inner_fields(own.type)
    return fields


def _renamed(kind: pa.DataType, names: Iterator[str]) -> pa.DataType:
    """`names` are in the order of `inner_fields`."""

    def within(own: pa.Field) -> pa.Field:
        return own.with_type(_renamed(own.type, names))

    if pa.types.is_struct(kind):
        return pa.struct([within(own.with_name(next(names))) for own in kind])
    if pa.types.is_map(kind):
        return pa.map_(within(kind.key_field), within(kind.item_field))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return (pa.list_ if pa.types.is_list(kind) else pa.large_list)(within(kind.value_field))
    return kind


@dataclass(frozen=True)
class RenamingFragment(ParquetFragment):
    """Arrow casts a struct by its names, so it is read under the file's and then relabelled."""

    inner_names: Mapping[str, Sequence[str]] = field(default_factory=dict, compare=False)

    def batches(self, scanner: Scanner) -> Iterator[pa.Table]:
        wanted = stored = scanner.shape.schema
        renamed = [name for name in scanner.names if name in self.inner_names]
        for name in renamed:
            kind = _renamed(wanted.field(name).type, iter(self.inner_names[name]))
            stored = stored.set(stored.get_field_index(name), pa.field(name, kind))
        for table in super().batches(replace(scanner, shape=replace(scanner.shape, schema=stored))):
            for name in renamed:
                kind = wanted.field(name).type
                column = pa.chunked_array([chunk.view(kind) for chunk in table[name].chunks], kind)
                table = table.set_column(table.schema.get_field_index(name), name, column)
            yield table
