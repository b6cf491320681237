"""Parquet files, CSV files and workbooks as a `Source`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._errors import InputError
from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._io.files.copies import (
    COPY_MEMORY,
    CsvText,
    copy_as_parquet,
    csv_text,
    is_wide_parquet,
)
from nnmint_dask._io.files.kinds import is_spreadsheet
from nnmint_dask._io.files.listing import (
    SourceFile,
    digest,
    enclosing_partition,
    list_files,
    name_of,
)
from nnmint_dask._io.parquet.dataset import open_dataset
from nnmint_dask._io.source import Dataset, OnBadFile, Source, pick_rows, refuse_file
from nnmint_dask._io.where import Where
from nnmint_dask._options import ReadOptions
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._tables.layouts.id_tables import LIST_COLUMNS, read_id_hierarchy
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._warnings import collecting

INPUT = "the input"

_NUMBER = r"^[\d.,]+$"
_ANY_NUMBER = r"^\s*[-+]?[\d.,]*\d([eE][-+]?\d+)?\s*%?$"


class FileSource(Source):
    """Files, and the files of folders. They are listed at once, which fixes the version."""

    def __init__(self, paths: Sequence[str], role: str, reading: ReadOptions, where: Where) -> None:
        self.name, self._paths, self._role = name_of(paths), paths, role
        self._reading, self._where = reading, where
        self._needs_sheet = role == INPUT
        self.files = list_files(paths, role, where=where)

    @property
    def token(self) -> str:
        return digest(super().token, repr(self._reading))

    def has_changed(self) -> bool:
        now = list_files(self._paths, self._role, quiet=True, where=self._where)
        return [file.identity for file in now] != self.version

    def open(
        self,
        columns: KnownColumns,
        runner: Runner,
        scratch: str,
        on_bad_file: OnBadFile = refuse_file,
    ) -> Dataset:
        root, files, options, where = self.name, self.files, self._reading, self._where
        picked_by = [name for name in where.columns if name not in columns.known]
        columns = replace(columns, text=(*columns.text, *picked_by))
        if columns.time in enclosing_partition(root):
            columns = replace(columns, cells=None)
        parquet = [file for file in files if not is_spreadsheet(file.path)]
        with suppress(InputError):  # it is told when all are opened
            if parquet and is_wide_parquet(parquet[0], columns, options):
                parquet = []
        as_they_are = set(parquet)
        copies = {f: f"{scratch}/copy-{k}" for k, f in enumerate(files) if f not in as_they_are}
        model = _parquet_schema(root, parquet if copies else [], columns.keys)

        def time_type(schema: pa.Schema | InputError) -> pa.DataType:
            if isinstance(schema, InputError) or columns.time not in schema.names:
                return pa.null()
            return schema.field(columns.time).type

        def copy(chosen: list[SourceFile], wanted: KnownColumns) -> dict[SourceFile, Any]:
            common = wanted, options, self._needs_sheet, model
            tasks = [Task(copy_as_parquet, (f, copies[f], *common), COPY_MEMORY) for f in chosen]
            return dict(zip(chosen, runner.gather("reading tables", tasks), strict=True))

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
        labels = (*columns.text, columns.time or "")
        dataset = open_dataset(root, paths, on_bad_file, labels, columns.keys, where)
        return pick_rows(dataset, where, runner)

    def head(self, columns: KnownColumns) -> pa.Table:
        first, folders = self.files[0], enclosing_partition(self.name)
        if not is_spreadsheet(first.path):
            paths = [(file, file.path) for file in self.files if not is_spreadsheet(file.path)]
            dataset = open_dataset(
                self.name, paths, labels=list(folders), keys=columns.keys, where=self._where
            )
            return next(dataset.batches(dataset.schema.names))
        with csv_text(first, columns.known, self._reading, self._needs_sheet) as text:
            head = text.preview(columns)
        constants = folders | first.partition
        if len(self.files) > 1:  # it may be the file of one level, without the keys that it sums
            constants = dict.fromkeys(columns.keys) | constants
        for name, label in constants.items():
            if name not in head.column_names:
                head = head.append_column(name, pa.repeat(pa.scalar(label, pa.string()), len(head)))
        return head

    def read_hierarchy(self, id_column: str) -> IdHierarchy:
        root, remedy, tables = self.name, "Give the hierarchy as one.", []
        if not any(is_spreadsheet(file.path) for file in self.files):
            dataset = open_dataset(root, [(file, file.path) for file in self.files])
            tables = list(dataset.batches(dataset.schema.names))
        elif all(is_spreadsheet(file.path) for file in self.files):
            for file in self.files:
                with csv_text(
                    file, (*LIST_COLUMNS, id_column), self._reading, self._needs_sheet
                ) as text:
                    tables.append(_hierarchy_table(text, id_column))
                file.require_unchanged()
        else:
            raise InputError(f"{root} holds both Parquet and CSV files. {remedy}")
        if all(set(LIST_COLUMNS) <= set(table.column_names) for table in tables):
            tables = [pa.concat_tables(tables, promote_options="default")]  # other columns may vary
        if any(set(table.schema) != set(tables[0].schema) for table in tables):
            raise InputError(f"The files in {root} differ in their columns. {remedy}")
        whole = pa.concat_tables(table.select(tables[0].column_names) for table in tables)
        return read_id_hierarchy(whole, id_column, root)


def _parquet_schema(root: str, files: list[SourceFile], keys: Sequence[str]) -> pa.Schema:
    """Return the columns that the files store. Their faults are told when all are opened."""
    with suppress(InputError), collecting():
        paths = [(file, file.path) for file in files]
        dataset = open_dataset(root, paths, lambda file, error: None, keys=keys)
        return pa.schema(f for f in dataset.schema if f.name not in dataset.partitions)
    return pa.schema([])


def _hierarchy_table(text: CsvText, id_column: str) -> pa.Table:
    reader = text.read(KnownColumns(text=(*LIST_COLUMNS, id_column)))
    names = reader.schema.names
    if set(LIST_COLUMNS) <= set(names):
        table = _links_and_numbers(reader.read_all())
    elif set(LIST_COLUMNS).isdisjoint(names) and (id_column in names or len(names) > 2):
        texts = _text_columns(reader, id_column if id_column in names else names[0])
        matrix = KnownColumns(text=(id_column, *texts), other_numbers=True)
        table = text.read(matrix).read_all()
        # pandas writes its row numbers first, under no name.
        if id_column in names[1:] and table.schema.field(0).type == pa.string():
            table = table.remove_column(0)
        elif id_column not in names and set(table[0].to_pylist()) <= {"0", "1", "0.0", "1.0"}:
            raise InputError(
                f"The hierarchy {text.name} has no column of ids. Add one, '{id_column}'."
            )
    else:
        table = reader.read_all()  # neither kind: its names are enough for the message
    return table


def _links_and_numbers(texts: pa.Table) -> pa.Table:
    """Other columns of numbers are kept for the warning that names them, without their values."""
    table = texts.select(LIST_COLUMNS)
    for name in texts.column_names:
        are_numbers = pc.all(pc.match_substring_regex(texts[name], _ANY_NUMBER)).as_py()
        if are_numbers and name not in (*LIST_COLUMNS, "column_1"):  # pandas' row numbers
            table = table.append_column(name, pa.nulls(len(table), pa.float64()))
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
