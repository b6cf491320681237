"""Arrow batches as one CSV file that is safe to open in a spreadsheet."""

import codecs
import json
from collections.abc import Iterable
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from nnmint_dask._tables.identity.text import cast_to_text

_ROWS_PER_WRITE = 65_536
# Quotes do not stop a spreadsheet from running a cell, and some skip leading spaces.
_FORMULA_START = r"^(\s*[-+=@]|[\t\r])"
_WRITTEN_AS_THEY_ARE = (
    pa.types.is_integer,
    pa.types.is_floating,
    pa.types.is_decimal,
    pa.types.is_boolean,
    pa.types.is_date,
    pa.types.is_time,
    pa.types.is_null,
)
_TEXT = (pa.string(), pa.large_string(), pa.string_view())


def write_csv(batches: Iterable[pa.RecordBatch], schema: pa.Schema, sink: BinaryIO) -> None:
    """Write the header and then each batch as it comes. The sink stays open."""
    sink.write(codecs.BOM_UTF8)  # without it, Excel reads the file in the local code page
    _write_rows([_defused(pa.array([name])) for name in schema.names], sink)
    for batch in batches:
        for start in range(0, batch.num_rows, _ROWS_PER_WRITE):
            rows = batch.slice(start, _ROWS_PER_WRITE)
            _write_rows([_writable(column) for column in rows.columns], sink)


def _write_rows(columns: list[pa.Array], sink: BinaryIO) -> None:
    text = pa.BufferOutputStream()
    rows = pa.record_batch(columns, names=[""] * len(columns))
    arrow_csv.write_csv(rows, text, arrow_csv.WriteOptions(include_header=False))
    sink.write(text.getvalue().to_pybytes())


def _writable(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        if len(column.dictionary) > len(column):
            return _writable(column.dictionary_decode())
        return _writable(column.dictionary).take(column.indices)
    if any(is_kind(column.type) for is_kind in _WRITTEN_AS_THEY_ARE):
        return column
    return _defused(cell_texts(column))


def cell_texts(column: pa.Array) -> pa.StringArray:
    if pa.types.is_timestamp(column.type):
        # Excel shows a time with a fraction as minutes and seconds only.
        return pc.replace_substring_regex(cast_to_text(column), r"\.0+($|[-+Z])", r"\1")
    if column.type in _TEXT:
        return column.cast(pa.string())
    return pa.array(map(_as_text, column.to_pylist()), pa.string())


def _defused(text: pa.StringArray) -> pa.StringArray:
    is_formula = pc.match_substring_regex(text, _FORMULA_START)
    if not is_formula.true_count:
        return text
    return pc.if_else(is_formula, pc.binary_join_element_wise("'", text, ""), text)


def _as_text(value: Any) -> str | None:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=_as_text)
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return "0x" + value.hex()
    return None if value is None else str(value)
