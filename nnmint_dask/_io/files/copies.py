"""Workers copy CSV files, workbooks and wide tables to plain Parquet, once.

A copy leaves out an earlier run's results, and has the types of the Parquet files beside it.
"""

import json
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nnmint_dask._errors import InputError
from nnmint_dask._io.csv import Header, KnownColumns, find_header, preview_csv, read_csv
from nnmint_dask._io.excel.reading import SheetChoice, open_sheet
from nnmint_dask._io.excel.table import Sheet
from nnmint_dask._io.files.kinds import is_spreadsheet, is_workbook
from nnmint_dask._io.files.listing import SourceFile
from nnmint_dask._io.parquet.file import open_parquet, with_lost_types
from nnmint_dask._io.parquet.footer import WARNINGS
from nnmint_dask._io.schema import decoded_type, may_be_text
from nnmint_dask._io.source import BATCH_ROWS
from nnmint_dask._io.wide import Wide, find_wide
from nnmint_dask._options import ReadOptions
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._tables.columns import is_number
from nnmint_dask._tables.identity.text import as_text, frequency_of, is_text, periods_from_text
from nnmint_dask._warnings import collecting, merged, warn

COPY_MEMORY = 400 * 2**20
_WIDE_CELLS = 2**22  # read from Parquet at once

_RESULT = re.compile(r"(.+?)_(reconciled(?:_q[\d_]+)?|units|draws)")
_ERROR_VALUES = pa.array(
    ["#REF!", "#N/A", "#NAME?", "#VALUE!", "#DIV/0!", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"]
)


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
        return head.drop_columns(_earlier_results(head.column_names, head.column_names, columns))

    def read_long(self, columns: KnownColumns, is_input: bool) -> pa.RecordBatchReader:
        """Read it, with a row for each cell if it is wide. An input loses its earlier results."""
        header, date_format = self._header(columns), self.options.date_format
        line = header.dialect.header_line
        if wide := find_wide(header.names, columns, date_format, self.name, line):
            columns = replace(columns, numbers=(*columns.numbers, *wide.headings))
        rows = self._rows(header, columns, typed=True)
        if is_input:
            rows = _without_earlier_results(rows, columns, self.name)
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
            reader = _retyped(rows, model, file.path)
            with storage.creating(target) as sink, pq.ParquetWriter(sink, reader.schema) as writer:
                pending: list[pa.RecordBatch] = []
                for batch in reader:
                    _warn_of_error_values(batch, columns, file.path)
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


def _earlier_results(
    names: Sequence[str], values: Collection[str], columns: KnownColumns
) -> list[str]:
    """Return the columns that a run added for these values, unless they now have a role."""
    results, reconciled = [], set()
    for name in names:
        if (match := _RESULT.fullmatch(name)) and match[1] in values:
            if match[2].startswith("reconciled"):
                reconciled.add(match[1])
            # A run adds its columns last, so a sales_units further left is the user's own.
            if match[1] in reconciled and name not in columns.known:
                results.append(name)
    return results


def _without_earlier_results(
    rows: pa.RecordBatchReader, columns: KnownColumns, name: str
) -> pa.RecordBatchReader:
    if not (results := _earlier_results(rows.schema.names, columns.numbers, columns)):
        return rows
    for result in results:
        warn(
            "earlier-results",
            "An earlier run's results are replaced, so edits to them do not count",
            example=f"'{result}' in {name}",
            remedy=f"Make edits in the forecasts, or name the edited column with {spell('value')}.",
        )
    schema = pa.schema(field for field in rows.schema if field.name not in results)
    return pa.RecordBatchReader.from_batches(schema, (b.drop_columns(results) for b in rows))


def _warn_of_error_values(batch: pa.RecordBatch, columns: KnownColumns, name: str) -> None:
    """As text, such as in a sheet that was saved as CSV, they might be meant."""
    for field in batch.schema:
        if field.name in (*columns.text, columns.time) and field.type == pa.string():
            marked = batch[field.name].filter(pc.starts_with(batch[field.name], "#"))
            for value in _ERROR_VALUES.filter(pc.is_in(_ERROR_VALUES, marked)).to_pylist():
                warn(
                    "error-value",
                    "A label looks like a formula's error, and is read as an ordinary value",
                    example=f"'{value}' in column '{field.name}' of {name}",
                    remedy="Correct the cell, or rename the value if it is meant.",
                )


def _retyped(reader: pa.RecordBatchReader, model: pa.Schema, name: str) -> pa.RecordBatchReader:
    """Give the columns the types that they have in the Parquet files beside this one."""
    schema = pa.schema(
        _target(field, model.field(field.name)) if field.name in model.names else field
        for field in reader.schema
    )
    batches = (
        pa.record_batch([_convert(batch[f.name], f, name) for f in schema], schema=schema)
        for batch in reader
    )
    return reader if schema == reader.schema else pa.RecordBatchReader.from_batches(schema, batches)


def _target(field: pa.Field, model: pa.Field) -> pa.Field:
    """Other differences, such as float32 beside float64, are settled as between Parquet files."""
    kind = decoded_type(model.type)
    if is_text(kind):
        return field if pa.types.is_floating(field.type) else field.with_type(pa.string())
    is_untyped = (is_text(field.type) or may_be_text(field)) and not pa.types.is_null(kind)
    are_instants = all(getattr(one, "tz", None) for one in (field.type, kind))
    is_switch = pa.types.is_boolean(field.type) and not pa.types.is_null(kind)
    if is_untyped or are_instants or is_switch or frequency_of(model):
        return field.with_type(kind)
    return field


def _convert(values: pa.Array, field: pa.Field, name: str) -> pa.Array:
    if values.type == field.type:
        return values
    if is_text(field.type):
        return as_text(values, is_time=True)
    try:
        if frequency := frequency_of(field):
            return periods_from_text(as_text(values, is_time=True), frequency)
        if is_text(values.type) and pa.types.is_integer(field.type):
            values = pc.replace_substring_regex(values, r"\.0+$", "")  # pandas, if there are gaps
        if is_text(values.type) and is_number(field.type):
            for padded in values.filter(pc.match_substring_regex(values, r"^0\d"))[:1]:
                raise ValueError(f"'{padded}' would lose its leading zero")
        return values.cast(field.type)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, ValueError) as error:
        raise InputError(
            f"The column '{field.name}' of {name} cannot be read as {field.type}, its type in the "
            f"Parquet files ({error}).\nWrite every file with the same columns and types."
        ) from None
