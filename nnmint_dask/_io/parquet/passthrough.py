"""Writes rows that were read from Parquet without encoding their columns again.

Encoding costs several times as much as reading. So where a result's rows are whole row groups, the
input's columns are copied as they are stored, and only the others are encoded. Arrow cannot do
that. It saves 14% of the CPU time of a million series over 28 horizons (5.9 s against 6.8 s).
"""

from collections.abc import Collection, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeGuard

import pyarrow as pa
import pyarrow.parquet as pq

from nnmint_dask._errors import InputError
from nnmint_dask._io.parquet import thrift
from nnmint_dask._io.parquet.file import schema_of
from nnmint_dask._io.parquet.fragments import ParquetFragment
from nnmint_dask._io.parquet.thrift import I64, LIST, STRUCT, Struct, Value
from nnmint_dask._io.schema import Shape, decoded_type, is_ordered
from nnmint_dask._io.source import Fragment
from nnmint_dask._storage import storage
from nnmint_dask._tables.identity.text import is_text

_MAGIC = b"PAR1"
# The numbers of fields, from the format's `parquet.thrift`.
_SCHEMA, _FILE_ROWS, _ROW_GROUPS, _COLUMN_ORDERS = 2, 3, 4, 7  # FileMetaData
_NAME, _CHILDREN, _FIELD_ID = 4, 5, 9  # SchemaElement
_COLUMNS, _GROUP_BYTES, _GROUP_ROWS, _GROUP_START, _GROUP_STORED = 1, 2, 3, 5, 6  # RowGroup
_FILE_OFFSET, _ABOUT = 2, 3  # ColumnChunk
_ENCODINGS, _PATH, _CODEC, _BYTES, _STORED = 2, 3, 4, 6, 7  # ColumnMetaData
_DATA_PAGE, _DICTIONARY_PAGE, _STATISTICS = 9, 11, 12
_NULLS, _MAXIMUM, _MINIMUM = 3, 5, 6  # Statistics

_PORTABLE = (1, _ENCODINGS, _PATH, _CODEC, 5, _BYTES, _STORED, 13, 16)  # fields without offsets
_SNAPPY = 1
_PLAIN_ENCODINGS = {0, 2, 3, 4, 8}  # plain values or a dictionary, and levels

_ROWS_PER_FOOTER_BYTE = 16  # with fewer, reading the footer in Python costs what copying saves
_MOST_ROWS = 2**24  # in a row group
_MOST_FILES = 64  # that are open at once


def _items(struct: Struct, number: int) -> list[Any]:
    return struct[number].content[1] if number in struct else []


def footer_size(file: pa.NativeFile) -> int:
    return int.from_bytes(file.read_at(4, file.size() - 8), "little")


@dataclass(frozen=True)
class Chunk:
    """One leaf column of one row group."""

    file: pa.NativeFile
    about: Struct

    @property
    def start(self) -> int:
        """Some writers give 0 for a dictionary page, or give it as the first page of data."""
        data = self.about[_DATA_PAGE].content
        return min(data, self.about.get(_DICTIONARY_PAGE, Value(I64, 0)).content or data)

    @property
    def size(self) -> int:
        return self.about[_STORED].content

    @property
    def is_plain(self) -> bool:
        """Whether it is encoded and compressed in the ways that every reader knows."""
        is_known = set(_items(self.about, _ENCODINGS)) <= _PLAIN_ENCODINGS
        return is_known and self.about[_CODEC].content == _SNAPPY

    @property
    def has_range(self) -> bool:
        return {_MINIMUM, _MAXIMUM} <= self._statistics.keys()

    @property
    def _statistics(self) -> Struct:
        return self.about[_STATISTICS].content if _STATISTICS in self.about else {}

    def moved_to(self, start: int) -> Struct:
        """Return its entry in another file's footer. Indexes and Bloom filters stay behind."""
        about = {number: self.about[number] for number in _PORTABLE if number in self.about}
        for page in (_DATA_PAGE, _DICTIONARY_PAGE):
            if page in self.about and self.about[page].content:
                about[page] = Value(I64, self.about[page].content - self.start + start)
        # What the older fields for the range mean depends on who wrote the file.
        if known := {n: value for n, value in self._statistics.items() if n >= _NULLS}:
            about[_STATISTICS] = Value(STRUCT, known)
        return {_FILE_OFFSET: Value(I64, 0), _ABOUT: Value(STRUCT, about)}


class ChunkedFile:
    """A Parquet file as column chunks, which can be put together into another without decoding.

    Raises ValueError if the footer cannot be read.
    """

    def __init__(self, file: pa.NativeFile) -> None:
        size = footer_size(file)
        self._file, self._footer = file, thrift.decode(file.read_at(size, file.size() - 8 - size))
        self._groups = _items(self._footer, _ROW_GROUPS)
        # By column: the places of its leaves, and all that says what their bytes mean.
        self._leaves: dict[str, range] = {}
        self.types: dict[str, tuple[list[Struct], list[Struct]]] = {}
        elements, orders = _items(self._footer, _SCHEMA)[1:], _items(self._footer, _COLUMN_ORDERS)
        at = first = 0
        while at < len(elements):
            name, own, leaves, open_ends = elements[at][_NAME].content.decode(), [], 0, 1
            while open_ends:
                children = elements[at].get(_CHILDREN, Value(I64, 0)).content
                own.append({n: v for n, v in elements[at].items() if n != _FIELD_ID})
                at, leaves, open_ends = at + 1, leaves + (not children), open_ends + children - 1
            self._leaves[name] = range(first, first + leaves)
            self.types[name] = own, orders[first : first + leaves]
            first += leaves

    def rows(self, row_group: int) -> int:
        return self._groups[row_group][_GROUP_ROWS].content

    def chunks(self, row_group: int, column: str) -> list[Chunk]:
        entries = _items(self._groups[row_group], _COLUMNS)
        return [Chunk(self._file, entries[k][_ABOUT].content) for k in self._leaves[column]]

    def filled_with(self, row_groups: Sequence[tuple[int, Sequence[Chunk]]]) -> pa.Buffer:
        """Return a file like this one, whose row groups have these numbers of rows and chunks."""
        groups, end = [], len(_MAGIC)
        for rows, chunks in row_groups:
            start, entries = end, []
            for chunk in chunks:
                entries.append(chunk.moved_to(end))
                end += chunk.size
            numbers = {
                _GROUP_BYTES: sum(chunk.about[_BYTES].content for chunk in chunks),
                _GROUP_ROWS: rows,
                _GROUP_START: start,
                _GROUP_STORED: end - start,
            }
            group = {number: Value(I64, value) for number, value in numbers.items()}
            groups.append({_COLUMNS: Value(LIST, (STRUCT, entries)), **group})
        total = Value(I64, sum(rows for rows, _ in row_groups))
        footer = thrift.encode(
            {**self._footer, _FILE_ROWS: total, _ROW_GROUPS: Value(LIST, (STRUCT, groups))}
        )
        footer += len(footer).to_bytes(4, "little") + _MAGIC

        content = pa.allocate_buffer(end + len(footer))
        view, at = memoryview(content).cast("B"), len(_MAGIC)
        view[:at], view[end:] = _MAGIC, footer
        for chunk in (chunk for _, chunks in row_groups for chunk in chunks):
            chunk.file.seek(chunk.start)
            if chunk.file.readinto(view[at : at + chunk.size]) != chunk.size:
                raise ValueError("The file ends within a column.")
            at += chunk.size
        return content


class _RowGroup(NamedTuple):
    file: ChunkedFile
    schema: pa.Schema
    number: int
    overridden: Collection[str]  # columns whose values do not come from the file


def parquet_bytes(
    shape: Shape, table: pa.Table, partitions: Collection[str], origin: Sequence[Fragment]
) -> pa.Buffer:
    """Return what `shape.parquet_bytes` does. `origin` is empty, or holds just the table's rows."""
    fragments = [fragment for fragment in origin if _is_stored_whole(fragment)]
    if fragments and len(fragments) == len(origin):
        # A file may have changed since. Its rows were read before that, and can still be encoded.
        with suppress(InputError, OSError, ValueError, LookupError), ExitStack() as opened:
            if groups := _row_groups(fragments, opened):
                content = _spliced(shape, table.drop_columns(list(partitions)), groups)
                for file in {f.file for f in fragments if f.path == f.file.path}:
                    file.require_unchanged()
                if content is not None:
                    return content
    return shape.parquet_bytes(table, partitions)


def _is_stored_whole(fragment: Fragment) -> TypeGuard[ParquetFragment]:
    """From a bucket, fetching the columns again would cost more than encoding them."""
    if not isinstance(fragment, ParquetFragment) or storage.is_url(fragment.path):
        return False
    return fragment.deleted is None and not fragment.stored_as


def _row_groups(fragments: list[ParquetFragment], opened: ExitStack) -> list[_RowGroup]:
    """Return none if it does not pay."""
    paths = dict.fromkeys(fragment.path for fragment in fragments)
    if len(paths) > _MOST_FILES:
        return []
    files = {path: opened.enter_context(storage.open_file(path)) for path in paths}
    rows = sum(fragment.rows for fragment in fragments)
    if rows < _ROWS_PER_FOOTER_BYTE * sum(map(footer_size, files.values())):
        return []
    described = {
        path: (ChunkedFile(file), schema_of(pq.ParquetFile(file))) for path, file in files.items()
    }
    return [
        _RowGroup(*described[f.path], number, {*f.constants, *f.file.partition})
        for f in fragments
        for number in f.row_groups
    ]


def _spliced(shape: Shape, table: pa.Table, groups: list[_RowGroup]) -> pa.Buffer | None:
    sizes = [group.file.rows(group.number) for group in groups]
    if sum(sizes) != len(table) or not all(0 < size <= _MOST_ROWS for size in sizes):
        return None
    model = ChunkedFile(pa.BufferReader(shape.parquet_bytes(table.slice(0, 0), ())))
    kept = [
        field.name
        for field in shape.schema
        if field.name in model.types and all(_can_copy(field, group, model) for group in groups)
    ]
    if not kept:
        return None
    encoded = ChunkedFile(pa.BufferReader(shape.parquet_bytes(table, kept, sizes)))
    filled = []
    for k, (file, _, number, _) in enumerate(groups):
        columns = (
            file.chunks(number, name) if name in kept else encoded.chunks(k, name)
            for name in table.column_names
        )
        filled.append((sizes[k], [chunk for column in columns for chunk in column]))
    return model.filled_with(filled)


def _can_copy(field: pa.Field, group: _RowGroup, model: ChunkedFile) -> bool:
    """Whether the stored column means what ours would, and serves a reader as well."""
    name, kind = field.name, decoded_type(field.type)
    if name in group.overridden or group.file.types.get(name) != model.types[name]:
        return False
    if is_ordered(field) or pa.types.is_nested(kind) or pa.types.is_boolean(kind):
        return False  # writers differ in how they store these
    (chunk,) = group.file.chunks(group.number, name)
    stored = decoded_type(group.schema.field(name).type)
    if is_text(kind):
        return chunk.is_plain and is_text(stored)
    return chunk.is_plain and stored == kind and chunk.has_range
