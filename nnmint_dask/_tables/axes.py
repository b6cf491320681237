"""Identifies, splits and describes a table's rows by group, time, problem and series.

An identity is a sum over columns, so a problem's is its group's plus its time's, and a row's is its
problem's plus its series'. Each function reads only the columns of its own axis.
"""

from collections.abc import Sequence

import pyarrow as pa

from nnmint_dask._arrays import Flags, Hashes
from nnmint_dask._axes import Axes
from nnmint_dask._tables.identity.labels import describe_cells, hash_rows, is_null
from nnmint_dask._tables.identity.row_sets import RowSets, split_rows
from nnmint_dask._tables.identity.text import as_text, cast_to_text


def group_identities(table: pa.Table, axes: Axes) -> Hashes:
    return hash_rows(table, axes.group)


def problem_identities(table: pa.Table, axes: Axes) -> Hashes:
    return hash_rows(table, axes.problem, time=axes.time)


def draw_identities(table: pa.Table, axes: Axes) -> Hashes:
    return hash_rows(table, axes.draw, time=axes.time)


def series_identities(table: pa.Table, axes: Axes) -> Hashes:
    """Return what identifies each row's series within its group."""
    return hash_rows(table, axes.series, axes.total_labels)


def is_undated(table: pa.Table, axes: Axes) -> Flags:
    return is_null(hash_rows(table, [axes.time], time=axes.time))


def is_summed_over(table: pa.Table, key: str, axes: Axes) -> Flags:
    """Return which rows have null, or a total label, in the column `key`."""
    return is_null(hash_rows(table, [key], axes.total_labels))


def split_groups(table: pa.Table, axes: Axes) -> RowSets:
    return split_rows(table, axes.group)


def split_times(table: pa.Table, axes: Axes) -> RowSets:
    return split_rows(table, axes.when, axes.time)


def split_problems(table: pa.Table, axes: Axes) -> RowSets:
    return split_rows(table, axes.problem, axes.time)


def split_draws(table: pa.Table, axes: Axes) -> RowSets:
    """Without a sample column, these are the problems."""
    return split_rows(table, axes.draw, axes.time)


def time_labels(table: pa.Table, axes: Axes, keep_offsets: bool = False) -> list[str]:
    """Return each row's time as text. It is for small tables, such as `RowSets.examples`.

    Midnight is written as its date, which loses a time zone's offset, unless `keep_offsets`.
    """
    times = table[axes.time].combine_chunks()
    if keep_offsets and pa.types.is_timestamp(times.type) and times.type.tz:
        return cast_to_text(times).to_pylist()
    return as_text(times, is_time=True).to_pylist()


def describe_group(table: pa.Table, row: int, axes: Axes) -> str:
    """Return, say, 'country=DE', or '' if there are no groups."""
    return describe_cells(table, row, axes.group, "/")


def describe_problem(table: pa.Table, row: int, axes: Axes) -> str:
    """Return, say, 'country=DE/ds=2027-01-04'."""
    return describe_cells(table, row, axes.problem, "/")


def describe_column(problem: str, value: str, values: Sequence[str]) -> str:
    """Add the value column to a problem's name, if there are several."""
    return ", ".join(filter(None, (problem, f"column '{value}'" * (len(values) > 1))))


def describe_draw(table: pa.Table, row: int, axes: Axes) -> str:
    """Return the problem, and the draw if rows are draws: 'ds=2027-01-04/sample=7'."""
    return describe_cells(table, row, axes.draw, "/")


def describe_series(table: pa.Table, row: int, axes: Axes) -> str:
    """Return, say, 'store=007 item=milk'."""
    return describe_cells(table, row, axes.series) or "the total"


def describe_row(table: pa.Table, row: int, axes: Axes) -> str:
    """Return, say, 'country=DE ds=2027-01-04 store=007 item=milk'."""
    return describe_cells(table, row, [*axes.problem, *axes.series])
