"""One version of a table as a `Source`: its columns, its files, and their deleted rows."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Integers
from nnmint_dask._errors import InputError
from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._io.files.listing import SourceFile, digest
from nnmint_dask._io.parquet.dataset import assemble
from nnmint_dask._io.parquet.footer import Footer, read_footer
from nnmint_dask._io.parquet.fragments import ParquetFragment
from nnmint_dask._io.source import Dataset, OnBadFile, Scanner, Source, pick_rows, refuse_file
from nnmint_dask._io.where import Where
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._storage import storage
from nnmint_dask._tables.layouts.id_tables import read_id_hierarchy
from nnmint_dask._tables.layouts.ids import IdHierarchy

FIELD_ID = b"PARQUET:field_id"


@dataclass(frozen=True)
class Column:
    """A column of a table, and how to find it in files that were written before it was renamed."""

    field: pa.Field
    id: int | None  # it outranks `stored_names` in a file that has ids
    stored_names: tuple[str, ...]
    inner: tuple["Column", ...] = ()  # one for each of its `inner_fields`


@dataclass(frozen=True)
class DataFile:
    path: str
    size: int
    defaults: Mapping[str, pa.Scalar] = field(default_factory=dict)  # of columns that it lacks
    partition: Mapping[str, pa.Scalar] = field(default_factory=dict)  # whatever it stores
    deleted: Integers | None = None  # rows, in rising order


def unsupported(root: str, feature: str, remedy: str = "") -> InputError:
    remedy = remedy or "Write the table's current rows to another table, or as plain Parquet."
    return InputError(f"The table {root} {feature}, which is not read.\n{remedy}")


class SnapshotSource(Source):
    """Its files never change, so later commits to the table do not disturb a run."""

    def __init__(
        self,
        root: str,
        snapshot: str,
        columns: Sequence[Column],
        files: Sequence[DataFile],
        where: Where,
    ) -> None:
        """`files` are those that `where` may match."""
        self.name, self.snapshot, self._columns, self._where = root, snapshot, columns, where
        if not files:
            raise self._no_rows()
        self._listed = sorted(files, key=lambda file: file.path)
        layout = digest([(c.field.name, str(c.field.type), c.id, c.stored_names) for c in columns])
        self.files = [self._describe(file, layout) for file in self._listed]

    def _describe(self, file: DataFile, layout: str) -> SourceFile:
        deleted = b"" if file.deleted is None else file.deleted.astype("<i8").tobytes()
        constants = {
            name: str(value) for name, value in {**file.defaults, **file.partition}.items()
        }
        place = file.path.removeprefix(self.name)
        identity = digest(place, file.size, layout, constants, hashlib.sha256(deleted).hexdigest())
        return SourceFile(file.path, (), file.size, "", identity)

    def _no_rows(self) -> InputError:
        if self._where.comparisons and not self._where.is_optional:
            return self._where.no_match(self.name)
        return InputError(
            f"The table {self.name} has no rows that this run can use ({self.snapshot})."
        )

    def open(
        self,
        columns: KnownColumns,
        runner: Runner,
        scratch: str,
        on_bad_file: OnBadFile = refuse_file,
    ) -> Dataset:
        return pick_rows(self._dataset(), self._where, runner)

    def read_hierarchy(self, id_column: str) -> IdHierarchy:
        dataset = self._dataset()
        whole = pa.concat_tables(dataset.batches(dataset.schema.names))
        return read_id_hierarchy(whole, id_column, self.name)

    def _dataset(self) -> Dataset:
        def read(pair: tuple[SourceFile, DataFile]) -> Footer:
            footer = storage.retrying(lambda: read_footer(pair[0], pair[0].path))
            return self._as_table_has_it(footer, pair[1])

        pairs = list(zip(self.files, self._listed, strict=True))
        footers = [f for f in storage.for_each_file(read, pairs, self.name) if f.fragments]
        if not footers:
            raise self._no_rows()
        schema = pa.schema(column.field for column in self._columns)
        return assemble(self.name, schema, schema, (), footers)

    def _as_table_has_it(self, footer: Footer, file: DataFile) -> Footer:
        columns, fields = self._columns, list(footer.declared)
        if not _ids_of(fields) and not any(column.stored_names for column in columns):
            raise unsupported(self.name, f"has a file without column ids ({footer.file.path})")
        stored_as, inner_names, constants = {}, {}, dict(file.partition)
        for column, stored in zip(columns, _stored(columns, fields), strict=True):
            name = column.field.name
            if name in constants:
                continue
            if stored is None:
                constants[name] = file.defaults.get(name, pa.scalar(None))
                continue
            if not _has_same_fields(column, inner := inner_fields(stored.type)):
                raise unsupported(self.name, f"has added, dropped or moved fields within '{name}'")
            stored_as[name] = stored.name
            if (names := [f.name for f in inner]) != [c.field.name for c in column.inner]:
                inner_names[name] = names
        fragments, first = [], 0
        for fragment in footer.fragments:
            own = replace(fragment, constants=constants, stored_as=stored_as)
            if inner_names:
                own = _RenamingFragment(**vars(own), inner_names=inner_names)
            if file.deleted is not None:
                start, end = np.searchsorted(file.deleted, [first, first + fragment.rows])
                own = replace(
                    own, rows=own.rows - int(end - start), deleted=file.deleted[start:end] - first
                )
            fragments += [own] if own.rows else []
            first += fragment.rows
        column_bytes = Counter({name: footer.column_bytes[s] for name, s in stored_as.items()})
        return replace(footer, fragments=fragments, column_bytes=column_bytes)


def _ids_of(fields: Iterable[pa.Field]) -> dict[int, pa.Field]:
    return {int(f.metadata[FIELD_ID]): f for f in fields if FIELD_ID in (f.metadata or {})}


def _stored(columns: Sequence[Column], fields: Sequence[pa.Field]) -> list[pa.Field | None]:
    """Return the file's field for each of the table's columns."""
    by_id = _ids_of(fields)
    by_name = {f.name.casefold(): f for f in fields} | {f.name: f for f in fields}

    def find(column: Column) -> pa.Field | None:
        if by_id and column.id is not None:
            return by_id.get(column.id)
        names = (*column.stored_names, *map(str.casefold, column.stored_names))
        return next((by_name[name] for name in names if name in by_name), None)

    return list(map(find, columns))


def _has_same_fields(column: Column, inner: Sequence[pa.Field]) -> bool:
    pairs = zip(column.inner, inner, strict=False)
    return len(column.inner) == len(inner) and all(_stored([c], [f])[0] for c, f in pairs)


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
class _RenamingFragment(ParquetFragment):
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
