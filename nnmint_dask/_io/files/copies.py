"""Workers copy CSV files, workbooks and wide tables to plain Parquet, once."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from nnmint_dask._errors import InputError
from nnmint_dask._io.csv import Header, KnownColumns, find_header, preview_csv, read_csv, retyped
from nnmint_dask._io.excel.reading import SheetChoice, sheet_as_csv
from nnmint_dask._io.files.kinds import is_spreadsheet, is_workbook
from nnmint_dask._io.files.listing import SourceFile
from nnmint_dask._io.parquet.file import open_parquet
from nnmint_dask._io.source import BATCH_ROWS
from nnmint_dask._io.wide import Wide, find_wide
from nnmint_dask._options import ReadOptions
from nnmint_dask._storage import storage

COPY_MEMORY = 400 * 2**20
_WIDE_CELLS = 2**22  # read from Parquet at once


@dataclass(frozen=True)
class CsvText:
    """A CSV file, or a workbook's sheet as one."""

    open_file: Callable[[], BinaryIO]
    name: str
    options: ReadOptions

    def _header(self, columns: KnownColumns) -> Header:
        return find_header(self.open_file, self.name, columns, self.options)

    def read(self, columns: KnownColumns) -> pa.RecordBatchReader:
        return read_csv(self._header(columns), columns, self.options)

    def preview(self, columns: KnownColumns) -> pa.Table:
        return preview_csv(self._header(columns))

    def read_long(self, columns: KnownColumns) -> pa.RecordBatchReader:
        """Read it, with a row for each cell if it is wide."""
        header, date_format = self._header(columns), self.options.date_format
        line = header.dialect.header_line
        if wide := find_wide(header.names, columns, date_format, self.name, line):
            columns = replace(columns, numbers=(*columns.numbers, *wide.headings))
        return _melted(read_csv(header, columns, self.options), wide, self.name)


@contextmanager
def csv_text(
    file: SourceFile, known: Collection[str], options: ReadOptions, needs_sheet: bool
) -> Iterator[CsvText]:
    """`needs_sheet` refuses a workbook whose only sheet is not the one that `options` name."""
    with storage.failing_clearly("read", file.path):
        if not is_workbook(file.path):
            yield CsvText(lambda: storage.open_file(file.path), file.path, options)
            return
        choice = SheetChoice(options.sheet, needs_sheet, known)
        with sheet_as_csv(file.path, choice, options.decimal or ".") as path:
            yield CsvText(
                lambda: pa.OSFile(path),
                file.path,
                replace(options, encoding="utf-8", delimiter=","),
            )


def is_wide_parquet(file: SourceFile, columns: KnownColumns, options: ReadOptions) -> bool:
    def stored_names() -> list[str]:
        with open_parquet(file, file.path) as parquet:
            return list(parquet.schema_arrow.names)

    names = [*storage.retrying(stored_names), *file.partition]
    return find_wide(names, columns, options.date_format, file.path) is not None


def copy_as_parquet(
    file: SourceFile,
    target: str,
    columns: KnownColumns,
    options: ReadOptions,
    needs_sheet: bool,
    model: pa.Schema,
) -> pa.Schema | InputError:
    """Copy a file, in the types of `model` where it has the column. A fault is returned."""
    if columns.time in file.partition:
        columns = replace(columns, cells=None)
    try:
        with _long_rows(file, columns, options, needs_sheet) as rows:
            reader = retyped(rows, model, file.path)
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


@contextmanager
def _long_rows(
    file: SourceFile, columns: KnownColumns, options: ReadOptions, needs_sheet: bool
) -> Iterator[pa.RecordBatchReader]:
    if is_spreadsheet(file.path):
        with csv_text(file, columns.known, options, needs_sheet) as text:
            yield text.read_long(columns)
        return
    with open_parquet(file, file.path) as parquet:
        schema = parquet.schema_arrow
        batches = parquet.iter_batches(max(_WIDE_CELLS // len(schema), 1), use_threads=False)
        wide = find_wide(schema.names, columns, options.date_format, file.path)
        yield _melted(pa.RecordBatchReader.from_batches(schema, batches), wide, file.path)


def _melted(rows: pa.RecordBatchReader, wide: Wide | None, name: str) -> pa.RecordBatchReader:
    if wide is None:
        return rows
    tables = (table for batch in rows for table in wide.melted(pa.table(batch), name))
    batches = (batch for table in tables for batch in table.combine_chunks().to_batches())
    return pa.RecordBatchReader.from_batches(wide.long_schema(rows.schema), batches)
