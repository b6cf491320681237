"""Workers copy CSV files, workbooks and wide tables to plain Parquet, once."""

import json
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from nnmint_dask._errors import InputError
from nnmint_dask._io.csv import Header, KnownColumns, find_header, preview_csv, read_csv, retyped
from nnmint_dask._io.excel.reading import SheetChoice, open_sheet
from nnmint_dask._io.excel.table import Sheet
from nnmint_dask._io.files.kinds import is_spreadsheet, is_workbook
from nnmint_dask._io.files.leftovers import (
    earlier_results,
    warn_of_error_values,
    without_earlier_results,
)
from nnmint_dask._io.files.listing import SourceFile
from nnmint_dask._io.parquet.file import open_parquet
from nnmint_dask._io.parquet.footer import WARNINGS
from nnmint_dask._io.parquet.lost_types import with_lost_types
from nnmint_dask._io.source import BATCH_ROWS
from nnmint_dask._io.wide import Wide, find_wide
from nnmint_dask._options import ReadOptions
from nnmint_dask._storage import storage
from nnmint_dask._warnings import collecting, merged

COPY_MEMORY = 400 * 2**20
_WIDE_CELLS = 2**22  # read from Parquet at once


@dataclass(frozen=True)
class CsvText:
    """A CSV file, or a workbook's sheet, whose text is read by the same rules."""

    source: Callable[[], BinaryIO] | Sheet
    name: str
    options: ReadOptions

    def _header(self, columns: KnownColumns) -> Header:
        if isinstance(self.source, Sheet):
            return self.source.header(columns)
        return find_header(self.source, self.name, columns, self.options)

    def _rows(self, header: Header, columns: KnownColumns, typed: bool) -> pa.RecordBatchReader:
        if isinstance(self.source, Sheet):
            return self.source.read(header, columns, self.options, typed)
        return read_csv(header, columns, self.options)

    def read(self, columns: KnownColumns) -> pa.RecordBatchReader:
        """Columns without a role are text."""
        return self._rows(self._header(columns), columns, typed=False)

    def preview(self, columns: KnownColumns) -> pa.Table:
        head = preview_csv(self._header(columns))
        return head.drop_columns(earlier_results(head.column_names, head.column_names, columns))

    def read_long(self, columns: KnownColumns, is_input: bool) -> pa.RecordBatchReader:
        """Read it, with a row for each cell if it is wide. An input loses its earlier results."""
        header, date_format = self._header(columns), self.options.date_format
        line = header.dialect.header_line
        if wide := find_wide(header.names, columns, date_format, self.name, line):
            columns = replace(columns, numbers=(*columns.numbers, *wide.headings))
        rows = self._rows(header, columns, typed=True)
        if is_input:
            rows = without_earlier_results(rows, columns, self.name)
        return _melted(rows, wide, self.name)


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
        with open_sheet(file.path, choice, options.decimal or ".") as sheet:
            yield CsvText(sheet, file.path, options)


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
    is_input: bool,
    model: pa.Schema,
) -> pa.Schema | InputError:
    """Copy a file, in the types of `model` where it has the column. A fault is returned."""
    if columns.time in file.partition:
        columns = replace(columns, cells=None)
    try:
        with collecting() as noticed, _long_rows(file, columns, options, is_input) as rows:
            reader = retyped(rows, model, file.path)
            with storage.creating(target) as sink, pq.ParquetWriter(sink, reader.schema) as writer:
                pending: list[pa.RecordBatch] = []
                for batch in reader:
                    warn_of_error_values(batch, columns, file.path)
                    pending.append(batch)
                    if sum(map(len, pending)) >= BATCH_ROWS // 2:
                        writer.write_table(pa.Table.from_batches(pending))
                        pending = []
                writer.write_table(pa.Table.from_batches(pending, reader.schema))
                once = merged(set(noticed))  # each batch may have noticed the same
                writer.add_key_value_metadata({WARNINGS: json.dumps(list(map(asdict, once)))})
    except InputError as error:
        return error
    file.require_unchanged()
    return reader.schema


@contextmanager
def _long_rows(
    file: SourceFile, columns: KnownColumns, options: ReadOptions, is_input: bool
) -> Iterator[pa.RecordBatchReader]:
    if is_spreadsheet(file.path):
        with csv_text(file, columns.known, options, is_input) as text:
            yield text.read_long(columns, is_input)
        return
    with open_parquet(file, file.path) as parquet:
        schema = with_lost_types(parquet.schema_arrow, parquet)
        batches = parquet.iter_batches(max(_WIDE_CELLS // len(schema), 1), use_threads=False)
        wide = find_wide(schema.names, columns, options.date_format, file.path)
        yield _melted(pa.RecordBatchReader.from_batches(schema, batches), wide, file.path)


def _melted(rows: pa.RecordBatchReader, wide: Wide | None, name: str) -> pa.RecordBatchReader:
    if wide is None:
        return rows
    tables = (table for batch in rows for table in wide.melted(pa.table(batch), name))
    batches = (batch for table in tables for batch in table.combine_chunks().to_batches())
    return pa.RecordBatchReader.from_batches(wide.long_schema(rows.schema), batches)
