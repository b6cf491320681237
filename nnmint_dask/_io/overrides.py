"""Reads a planner's table of overrides, and refuses what could be misread."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from difflib import get_close_matches
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._errors import InputError, NoRows
from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._io.csv.cells import Cells
from nnmint_dask._io.csv.dialect import folded
from nnmint_dask._io.csv.numbers import DecimalSurvey, parse_numbers, without_percent_signs
from nnmint_dask._io.csv.times import looks_like_date
from nnmint_dask._io.opening import open_source
from nnmint_dask._io.schema import decoded_type
from nnmint_dask._io.source import Dataset
from nnmint_dask._options import ReadOptions, TableOptions
from nnmint_dask._spelling import spell
from nnmint_dask._tables.columns import (
    numbers_of,
    require_columns,
    require_numbers,
    require_single_values,
)
from nnmint_dask._tables.identity.text import as_text, is_text
from nnmint_dask._tables.overrides.matching import renamed_column
from nnmint_dask._tables.overrides.table import CHANGES, MAX_OVERRIDES, Overrides
from nnmint_dask._warnings import warn

_LINE = "(line)"  # the column in which the copy of a CSV file or workbook has each row's
_ALIKE = 0.75  # as difflib measures two names


def _known_columns(options: TableOptions) -> KnownColumns:
    axes = options.axes
    return KnownColumns(
        text=(*axes.group_and_series, *axes.period),
        time=options.time,
        numbers=CHANGES,
        keys=(*axes.row, *CHANGES, _LINE),
        keeps_offsets=bool(options.period),
        percent="percent",
        line=_LINE,
    )


def open_overrides(
    open_with: Callable[[KnownColumns], Dataset], options: TableOptions, name: str
) -> Dataset | None:
    """Return None for a table without rows, such as on a night without overrides."""
    try:
        return open_with(_known_columns(options))
    except NoRows as empty:
        _require_a_change(empty.columns, name)  # or else its only row was no header
        return None


def load_overrides(given: Any, options: TableOptions, reading: ReadOptions) -> Overrides | None:
    """Read a path or a table for this process alone."""
    if given is None:
        return None
    source = open_source(given, "the overrides", reading)
    with ExitStack() as stack:
        dataset = open_overrides(
            lambda columns: stack.enter_context(source.open_locally(columns)), options, source.name
        )
        return read_overrides(dataset, options, source.name)


def _require_a_change(columns: Sequence[str], where: str) -> None:
    if set(CHANGES).isdisjoint(columns):
        listed = ", ".join(repr(column) for column in columns[:30] if column != _LINE)
        raise InputError(
            f"The columns of {where} are {listed}.\nIt needs a header that names every column, "
            "and one or more of 'set', 'add' and 'percent'."
        )


def read_overrides(dataset: Dataset | None, options: TableOptions, name: str) -> Overrides:
    axes = options.axes
    if dataset is None or not dataset.fragments:
        remedy = "If that is not meant, check for a lost file or the wrong sheet."
        warn("no-overrides", "There are no overrides", example=name, remedy=remedy)
        nothing = pa.array([], pa.string())
        labels, no_numbers = pa.table(dict.fromkeys(axes.row, nothing)), np.zeros(0, int)
        return Overrides(name, axes, labels, no_numbers, np.zeros(0), nothing, nothing)
    if (count := sum(fragment.rows for fragment in dataset.fragments)) > MAX_OVERRIDES:
        raise InputError(
            f"There are {count:,} overrides in {name}, and the limit is {MAX_OVERRIDES:,}.\n"
            "Leave the time empty where one holds for all times, or change the forecasts."
        )
    table, lines = _read_with_lines(dataset)
    require_single_values(table.schema, table.column_names, name)
    if options.has_ids:
        require_columns(table.schema, axes.series, spell("id"), name)
    known = (*axes.row, *CHANGES)
    others = [c for c in table.column_names if c not in known and not _numbers_rows(table, c)]
    notes = {c: texts for c in others if (texts := _texts(table, c)).null_count < count}
    first_notes = {column: texts.drop_null()[0].as_py() for column, texts in notes.items()}
    absent = [column for column in known if column not in table.column_names]
    _refuse_renamed_columns(absent, first_notes, axes.time, name)
    return Overrides(
        name,
        axes,
        pa.table({column: _texts(table, column, column == axes.time) for column in axes.row}),
        *_changes(table, lines, name),
        lines,
        _joined(notes, count),
        [column for column in absent if column not in CHANGES],
        first_notes,
    )


def _read_with_lines(dataset: Dataset) -> tuple[pa.Table, pa.Array]:
    """Return the rows, with each one's line, or else its row in its file, in words."""
    scanner, tables, lines = dataset.scanner(dataset.schema.names), [], []
    files = dict.fromkeys(fragment.file for fragment in dataset.fragments)
    for file in files:
        table = scanner.read([fragment for fragment in dataset.fragments if fragment.file == file])
        has_lines = _LINE in table.column_names and not table[_LINE].null_count
        numbers = table[_LINE].to_numpy() if has_lines else np.arange(1, len(table) + 1)
        start = f"{os.path.relpath(file.path, dataset.root)} " if len(files) > 1 else ""
        start += "line " if has_lines else "row "
        lines.append(pc.binary_join_element_wise(start, as_text(pa.array(numbers)), ""))
        tables.append(table.select([column for column in table.column_names if column != _LINE]))
    return pa.concat_tables(tables), pa.concat_arrays(lines)


def _texts(table: pa.Table, column: str, is_time: bool = False) -> pa.Array:
    """Return a column as text, with null where it is empty or absent."""
    if column not in table.column_names:
        return pa.nulls(len(table), pa.string())
    texts = as_text(table[column].combine_chunks(), is_time).cast(pa.string())
    return pc.if_else(pc.equal(texts, ""), None, texts)


def _numbers_rows(table: pa.Table, column: str) -> bool:
    """Whether it is only pandas' index. Any other column without a name may be a key."""
    if column not in ("column_1", "Unnamed: 0"):
        return column.startswith("__index_level_")
    return bool(_texts(table, column).equals(as_text(pa.array(np.arange(len(table))))))


def _joined(notes: dict[str, pa.Array], count: int) -> pa.Array:
    """Return the one other column, or several as 'reason: sale; owner: north'."""
    if len(notes) == 1:
        return next(iter(notes.values()))
    joined = pa.nulls(count, pa.string())
    for column, texts in notes.items():
        named = pc.binary_join_element_wise(column, texts, ": ")
        joined = pc.coalesce(pc.binary_join_element_wise(joined, named, "; "), joined, named)
    return joined


def _refuse_renamed_columns(
    absent: Sequence[str], first_notes: dict[str, str], time: str, where: str
) -> None:
    """An absent column means all times, or the sum, so one under another name must not pass."""
    by_folded = {folded(column): column for column in absent}
    for name, text in first_notes.items():
        for near in get_close_matches(folded(name), by_folded, 1, _ALIKE):
            raise renamed_column(where, name, by_folded[near], "is spelt much like it")
        if time in absent and looks_like_date(text):
            raise renamed_column(where, name, time, "holds dates")


def _changes(table: pa.Table, lines: pa.Array, where: str) -> tuple[Integers, Floats]:
    """Return each row's place in CHANGES, and its amount."""
    _require_a_change(table.column_names, where)
    amounts = np.array([_amounts(table, column, lines, where) for column in CHANGES])
    is_given = ~np.isnan(amounts)
    for row in np.flatnonzero((is_given.sum(axis=0) != 1) | np.isinf(amounts).any(axis=0))[:1]:
        given = [f"{c} {a:g}" for c, a in zip(CHANGES, amounts[:, row], strict=True) if a == a]
        raise InputError(
            f"{where}, {lines[row]}: the row has {' and '.join(given) or 'no change'}.\n"
            "Give it a finite number in just one of 'set', 'add' and 'percent', or delete it."
        )
    percents = np.abs(amounts[-1, is_given[-1]])
    if 0 < percents.max(initial=0.0) < 1:
        warn(
            "small-percent",
            "Every percent is below 1, and is read as so many hundredths",
            example=f"{percents.max():g}% in {where}",
            remedy="If they are fractions, write 10 for a tenth.",
        )
    return is_given.argmax(axis=0), np.nansum(amounts, axis=0)


def _amounts(table: pa.Table, column: str, lines: pa.Array, where: str) -> Floats:
    """Parquet files and tables in Python may hold text, such as +10%."""
    if column in table.column_names and not is_text(decoded_type(table[column].type)):
        require_numbers(table.schema, [column], "a change", where)
        return numbers_of(table[column])
    texts = pc.utf8_trim_whitespace(_texts(table, column))
    cells = Cells(texts, [column], np.arange(len(table)), lines)
    cells, survey = without_percent_signs(cells, "percent"), DecimalSurvey(where, None, ",")
    survey.see(cells)
    return np.asarray(parse_numbers(cells.values, survey.mark())[0].to_numpy(False))
