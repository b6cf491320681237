"""The current snapshot of an Iceberg table. This module needs pyiceberg."""

import io
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.conversions import from_bytes
from pyiceberg.io import FileIO, InputFile
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.table import FileScanTask, StaticTable
from pyiceberg.table.metadata import TableMetadataUtil
from pyiceberg.transforms import IdentityTransform

from nnmint_dask._arrays import Integers
from nnmint_dask._errors import InputError, NnmintError
from nnmint_dask._io.lakehouse.iceberg_metadata import read_metadata
from nnmint_dask._io.lakehouse.snapshot import (
    FIELD_ID,
    Column,
    DataFile,
    SnapshotSource,
    inner_fields,
    unsupported,
)
from nnmint_dask._io.where import Range, Where
from nnmint_dask._storage import storage

_COMPACT = "Compact the table (rewrite_data_files), or write its current rows as plain Parquet."


class _StoredFile(InputFile):
    def __len__(self) -> int:
        entry = storage.entry(self.location)
        return entry.size if entry else 0

    def exists(self) -> bool:
        return storage.entry(self.location) is not None

    def open(self, seekable: bool = True) -> Any:
        return io.BytesIO(storage.read(self.location))


class _Files(FileIO):
    """Reads through our storage. pyiceberg's own would take classes and hosts from the table."""

    def __init__(self, location: str, root: str) -> None:
        super().__init__()
        self._location, self._root = location.rstrip("/"), root

    def path_of(self, location: str) -> str:
        """A table names its files in full, but may have been copied since."""
        if location.startswith(f"{self._location}/"):
            return self._root + location.removeprefix(self._location)
        return _resolved(location)

    def new_input(self, location: str) -> InputFile:
        return _StoredFile(self.path_of(location))

    def new_output(self, location: str) -> Any:
        raise PermissionError(location)

    def delete(self, location: Any) -> None:
        raise PermissionError(location)


def _resolved(location: str) -> str:
    return storage.resolve(location if "://" in location else location.removeprefix("file:"))


def open_iceberg(metadata_file: str, where: Where) -> SnapshotSource:
    root = metadata_file.rpartition("/")[0].removesuffix("/metadata")
    try:
        metadata = TableMetadataUtil.parse_raw(read_metadata(metadata_file))
        snapshot = metadata.current_snapshot()
        is_inside = snapshot is None or snapshot.manifest_list.startswith(
            f"{metadata.location.rstrip('/')}/metadata/"
        )
        root = (
            root
            if is_inside and metadata_file.startswith(f"{root}/metadata/")
            else _resolved(metadata.location)
        )
        files = _Files(metadata.location, root)
        table = StaticTable(("table",), metadata, metadata_file, files, NoopCatalog("none"))
        columns = _columns(table)
        planned = table.scan().plan_files()
        tasks = [t for t in planned if where.may_match(partial(_range, table, t, columns))]
        deleted = _deleted_rows(tasks, files, root)
        listed = [_data_file(table, task, columns, files, deleted, root) for task in tasks]
    except NnmintError:
        raise
    except Exception as error:  # it has no class of its own for faulty metadata
        if "equality deletes" in str(error):
            raise unsupported(root, "uses Iceberg's equality deletes", _COMPACT) from None
        reason = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
        raise InputError(
            f"Cannot read the Iceberg table {root}: {reason}.\n"
            f"Check {metadata_file}, or write the table's current rows as plain Parquet."
        ) from None
    name = f"Iceberg snapshot {metadata.current_snapshot_id} in {metadata_file.rpartition('/')[2]}"
    return SnapshotSource(root, name, columns, listed, where)


def _columns(table: StaticTable) -> list[Column]:
    # Files that were added as they are have no ids. The table then notes their names.
    names = dict(_mapped_names(table.name_mapping() or ()))
    columns = []
    for field in table.schema().fields:
        kind = schema_to_pyarrow(field.field_type, include_field_ids=False)
        kind = pa.string() if kind == pa.large_string() else kind
        inner = tuple(
            Column(own, number := int(own.metadata[FIELD_ID]), names.get(number, (own.name,)))
            for own in inner_fields(schema_to_pyarrow(field.field_type))
        )
        stored = names.get(field.field_id, ())
        columns.append(Column(pa.field(field.name, kind), field.field_id, stored, inner))
    return columns


def _mapped_names(mapping: Iterable[Any]) -> Iterator[tuple[int, tuple[str, ...]]]:
    for field in mapping:
        yield field.field_id, tuple(field.names)
        yield from _mapped_names(field.fields)


def _identity_partition(table: StaticTable, task: FileScanTask) -> dict[int, Any]:
    """Return the values that hold for a whole file, by column id."""
    fields = table.specs()[task.file.spec_id].fields
    return {
        field.source_id: task.file.partition[place]
        for place, field in enumerate(fields)
        if isinstance(field.transform, IdentityTransform)
    }


def _scalar(value: Any, kind: pa.DataType) -> pa.Scalar:
    """Dates and times come as numbers, which Arrow takes as they are."""
    return pa.scalar(getattr(value, "bytes", value), getattr(kind, "storage_type", kind))


def _range(
    table: StaticTable, task: FileScanTask, columns: list[Column], name: str
) -> Range | None:
    """Return the range of a column in one file, from its partition or its statistics."""
    column = next((c for c in columns if c.field.name == name), None)
    if column is None or column.id is None:
        return None
    kind, file = column.field.type, task.file
    if column.id in (partition := _identity_partition(table, task)):
        return (_scalar(partition[column.id], kind),) * 2
    low, high = ((bounds or {}).get(column.id) for bounds in (file.lower_bounds, file.upper_bounds))
    if low is None or high is None:
        return None
    stored: Any = table.schema().find_type(column.id)
    return _scalar(from_bytes(stored, low), kind), _scalar(from_bytes(stored, high), kind)


def _data_file(
    table: StaticTable,
    task: FileScanTask,
    columns: list[Column],
    files: _Files,
    deleted: dict[str, Integers],
    root: str,
) -> DataFile:
    file = task.file
    if file.file_format.name != "PARQUET":
        raise unsupported(root, f"has data in the format {file.file_format.name}")
    values = {field.field_id: field.initial_default for field in table.schema().fields}
    values |= _identity_partition(table, task)
    defaults = {
        column.field.name: _scalar(value, column.field.type)
        for column in columns
        if (value := values.get(column.id or 0)) is not None
    }
    path = files.path_of(file.file_path)
    return DataFile(path, file.file_size_in_bytes, defaults, deleted=deleted.get(file.file_path))


def _deleted_rows(tasks: Iterable[FileScanTask], files: _Files, root: str) -> dict[str, Integers]:
    """Read each file of position deletes once, and return the rows by data file."""
    owners, deleted = defaultdict(list), defaultdict(list)
    for task in tasks:
        for deletes in task.delete_files:
            if deletes.file_format.name != "PARQUET":
                feature = (
                    f"has deletion vectors or deletes in the format {deletes.file_format.name}"
                )
                raise unsupported(root, feature, _COMPACT)
            owners[deletes.file_path].append(task.file.file_path)
    for location, wanted in owners.items():
        content = pa.BufferReader(storage.read(files.path_of(location)))
        rows = pq.ParquetFile(content, read_dictionary=["file_path"]).read(["file_path", "pos"])
        for path in wanted:
            deleted[path].append(rows["pos"].filter(pc.equal(rows["file_path"], path)).to_numpy())
    return {path: np.unique(np.concatenate(some)) for path, some in deleted.items()}
