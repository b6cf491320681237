"""Parquet and CSV files as a `Source`. Workers first copy CSV to Parquet, once."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nnmint_dask._errors import InputError
from nnmint_dask._io.csv import KnownColumns, is_csv, read_csv, retyped
from nnmint_dask._io.footers import open_dataset
from nnmint_dask._io.listing import SourceFile, digest, list_files
from nnmint_dask._io.source import BATCH_ROWS, Dataset, OnBadFile, Source, refuse_file
from nnmint_dask._options import ReadOptions
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._storage import storage
from nnmint_dask._tables.layouts.id_links import LIST_COLUMNS
from nnmint_dask._tables.layouts.id_tables import (
    read_id_hierarchy,
)
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._warnings import collecting

_CONVERSION_MEMORY = 400 * 2**20
_NUMBER = r"^[\d.,]+$"


class FileSource(Source):
    """A file, or the files of a folder. They are listed at once, which fixes the version."""

    def __init__(self, root: str, role: str, csv: ReadOptions) -> None:
        self.name, self._role, self._csv = root, role, csv
        self.files = list_files(root, role)

    @property
    def token(self) -> str:
        return digest(super().token, repr(self._csv))

    def has_changed(self) -> bool:
        return [f.identity for f in list_files(self.name, self._role, quiet=True)] != self.version

    def open(
        self,
        columns: KnownColumns,
        runner: Runner,
        scratch: str,
        on_bad_file: OnBadFile = refuse_file,
    ) -> Dataset:
        root, files, options = self.name, self.files, self._csv
        copies = {f: f"{scratch}/csv-{k}" for k, f in enumerate(files) if is_csv(f.path)}
        model = _parquet_schema(root, [f for f in files if f not in copies] if copies else [])

        def time_type(schema: pa.Schema | InputError) -> pa.DataType:
            if isinstance(schema, InputError) or columns.time not in schema.names:
                return pa.null()
            return schema.field(columns.time).type

        def copy(chosen: list[SourceFile], wanted: KnownColumns) -> dict[SourceFile, Any]:
            tasks = [
                Task(_copy_as_parquet, (f, copies[f], wanted, options, model), _CONVERSION_MEMORY)
                for f in chosen
            ]
            return dict(zip(chosen, runner.gather("reading CSV", tasks), strict=True))

        if pa.types.is_integer(time_type(model)) and options.date_format is None:
            options = replace(options, date_format="integer")
        copied = copy(list(copies), columns)
        # A file whose times are all midnight is read as dates, which leaves out its time zone.
        dated = [file for file, schema in copied.items() if pa.types.is_date(time_type(schema))]
        if dated and any(getattr(time_type(s), "tz", None) for s in (model, *copied.values())):
            copied |= copy(dated, replace(columns, timestamps=True))

        bad = {file: error for file, error in copied.items() if isinstance(error, InputError)}
        for file, error in bad.items():
            if len(bad) == len(files):
                raise error
            on_bad_file(file, error)
        paths = [(file, copies.get(file, file.path)) for file in files if file not in bad]
        return open_dataset(root, paths, on_bad_file, labels=(*columns.text, columns.time or ""))

    def read_hierarchy(self, id_column: str) -> IdHierarchy:
        root, remedy = self.name, "Give the hierarchy as one."
        if not any(is_csv(file.path) for file in self.files):
            dataset = open_dataset(root, [(file, file.path) for file in self.files])
            tables = list(dataset.batches(dataset.schema.names))
        elif all(is_csv(file.path) for file in self.files):
            tables = [_read_hierarchy_csv(file, id_column, self._csv) for file in self.files]
        else:
            raise InputError(f"{root} holds both Parquet and CSV files. {remedy}")
        if any(set(table.schema) != set(tables[0].schema) for table in tables):
            raise InputError(f"The files in {root} differ in their columns. {remedy}")
        whole = pa.concat_tables(table.select(tables[0].column_names) for table in tables)
        return read_id_hierarchy(whole, id_column, root)


def _open_csv(
    file: SourceFile, columns: KnownColumns, options: ReadOptions
) -> pa.RecordBatchReader:
    return read_csv(lambda: storage.open_file(file.path), file.path, columns, options)


def _copy_as_parquet(
    file: SourceFile, target: str, columns: KnownColumns, options: ReadOptions, model: pa.Schema
) -> pa.Schema | InputError:
    """Copy a CSV file, in the types of `model` where it has the column. A fault is returned."""
    try:
        with storage.failing_clearly("read", file.path):
            reader = retyped(_open_csv(file, columns, options), model, file.path)
        with storage.creating(target) as sink, pq.ParquetWriter(sink, reader.schema) as writer:
            pending: list[pa.RecordBatch] = []
            for batch in reader:
                pending.append(batch)
                if sum(map(len, pending)) >= BATCH_ROWS // 2:
                    writer.write_table(pa.Table.from_batches(pending))
                    pending = []
            writer.write_table(pa.Table.from_batches(pending, reader.schema))
    except InputError as error:
        return error
    file.require_unchanged()
    return reader.schema


def _parquet_schema(root: str, files: list[SourceFile]) -> pa.Schema:
    """Return the columns that the files store. Their faults are told when all are opened."""
    with suppress(InputError), collecting():
        dataset = open_dataset(root, [(f, f.path) for f in files], lambda file, error: None)
        return pa.schema(f for f in dataset.schema if f.name not in dataset.partitions)
    return pa.schema([])


def _read_hierarchy_csv(file: SourceFile, id_column: str, options: ReadOptions) -> pa.Table:
    with storage.failing_clearly("read", file.path):
        reader = _open_csv(file, KnownColumns(text=(*LIST_COLUMNS, id_column)), options)
        names = reader.schema.names
        if set(LIST_COLUMNS) <= set(names):
            table = reader.read_all().select(LIST_COLUMNS)
        elif set(LIST_COLUMNS).isdisjoint(names) and (id_column in names or len(names) > 2):
            texts = _text_columns(reader, id_column if id_column in names else names[0])
            matrix = KnownColumns(text=(id_column, *texts), other_numbers=True)
            table = _open_csv(file, matrix, options).read_all()
            # pandas writes its row numbers first, under no name.
            if id_column in names[1:] and table.schema.field(0).type == pa.string():
                table = table.remove_column(0)
            elif id_column not in names and set(table[0].to_pylist()) <= {"0", "1", "0.0", "1.0"}:
                raise InputError(
                    f"The hierarchy {file.path} has no column of ids. Add one, '{id_column}'."
                )
        else:
            table = reader.read_all()  # neither kind: its names are enough for the message
    file.require_unchanged()
    return table


def _text_columns(matrix: pa.RecordBatchReader, labels: str) -> list[str]:
    """Return an S_df's column of ids, and those that no id names and that hold no number."""
    ids: set[str] = set()
    texts = matrix.schema.names
    for batch in matrix:
        ids.update(batch[labels].to_pylist())
        texts = [
            name
            for name in texts
            if name not in ids and not pc.match_substring_regex(batch[name], _NUMBER).true_count
        ]
    return list(dict.fromkeys([labels, *texts]))
