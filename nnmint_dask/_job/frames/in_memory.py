"""Reconciles a table that is in memory, or hands a Dask table on.

It may have a column for each time, or for each series as darts and hts have them.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa

from nnmint_dask._errors import InputError
from nnmint_dask._io.frames import (
    arrow_column,
    arrow_table,
    column_names,
    forecast_table,
    in_memory,
    is_dask,
    is_path,
    native_column,
    wrapped,
)
from nnmint_dask._io.opening import known_columns, load_hierarchy, load_past, unused_read_options
from nnmint_dask._io.overrides import load_overrides
from nnmint_dask._io.wide import Wide, find_wide
from nnmint_dask._options import ReadOptions, TableOptions
from nnmint_dask._runtime.resources import machine_cores
from nnmint_dask._runtime.worker import serial_blas
from nnmint_dask._tables.checks import check_whole_input, require_rows
from nnmint_dask._tables.columns import ACTUAL
from nnmint_dask._tables.overrides.matching import nearest_labels, require_matched
from nnmint_dask._tables.reconcile import Caches, SideInputs, reconcile_table
from nnmint_dask._warnings import pass_on

_WHERE = "the table"


def reconcile_frame(frame: Any, given: TableOptions, reading: ReadOptions) -> Any:
    """Return `frame` with the reconciled columns, as the same kind of table."""
    given = given.resolved(column_names(frame))
    given.warn_of_unused_options()
    hierarchy, residuals = given.hierarchy, given.residuals if given.uses_residuals else None
    history = given.history if given.needs_history else None
    past = residuals if history is None else history
    if not any(map(is_path, (hierarchy, past, given.overrides))):
        unused = unused_read_options([])
        if given.value[0] not in column_names(frame):  # a wide table's headings may be dates
            del unused["date_format"]
        for name, reason in unused.items():
            reading.warn_if_set([name], reason)
    # Tasks get the options, and must not drag whole tables along with them.
    settings = replace(
        given,
        hierarchy=None if hierarchy is None else "hierarchy",
        residuals=None if residuals is None else "residuals",
        history=None if history is None else "history",
        overrides="overrides" if given.makes_plan else None,
    )
    if is_dask(frame):
        from nnmint_dask._job.frames.dask_frames import reconcile_lazily  # slow to import

        return reconcile_lazily(frame, settings, reading, hierarchy, past, given.overrides)

    given_frame = wrapped(frame, "the table")
    eager = given_frame.collect() if isinstance(given_frame, nw.LazyFrame) else given_frame
    wide = _wide_table(eager, settings, reading.date_format)
    table = forecast_table(nw.from_native(wide.table) if wide else eager, settings)
    require_rows(table.num_rows)
    ids = load_hierarchy(hierarchy, settings, reading)
    names = ("residual", "the residuals") if history is None else (ACTUAL, "the history")
    store = load_past(_as_long(past, settings, *names), settings, reading)
    overrides = load_overrides(given.overrides, settings, reading)
    side_inputs = SideInputs.of(ids, store, overrides)
    with serial_blas() if settings.samplings else nullcontext():  # their threads fill the cores
        solved = reconcile_table(
            table, settings, side_inputs, Caches(), threads=machine_cores(), is_whole=True
        )
    check_whole_input(solved.statistics.outline, settings)
    if overrides:
        is_matched, time = solved.statistics.is_matched(len(overrides)), settings.time
        require_matched(overrides, is_matched, lambda texts: [nearest_labels([table], texts, time)])
    pass_on(solved.statistics.warnings + solved.statistics.unit_warnings)
    arrays = solved.added.arrays()
    arrays = wide.by_heading(arrays, column_names(frame)) if wide else arrays
    added = [
        nw.new_series(
            name, native_column(values, eager.implementation), backend=eager.implementation
        )
        for name, values in arrays.items()
    ]
    # Without the clone, pandas 2 would carry later edits of the result over to the input.
    result = eager.clone().with_columns(added)
    return (result.lazy() if isinstance(given_frame, nw.LazyFrame) else result).to_native()


@dataclass(frozen=True)
class _MeltedFrame:
    """A row for each cell of a wide table, heading after heading."""

    table: pa.Table
    headings: list[str]
    value: str

    def by_heading(self, added: dict[str, Any], names: list[str]) -> dict[str, Any]:
        """Give each heading its part of the added columns: `F1_reconciled` and so on."""
        rows = len(self.table) // len(self.headings)
        columns = {
            f"{heading}_{name.removeprefix(f'{self.value}_')}": values[k * rows : (k + 1) * rows]
            for k, heading in enumerate(self.headings)
            for name, values in added.items()
        }
        for name in sorted(columns.keys() & set(names)):
            raise InputError(f"There is already a column '{name}' in {_WHERE}. Drop or rename it.")
        return columns


def _wide_table(
    frame: nw.DataFrame[Any], options: TableOptions, date_format: str | None
) -> _MeltedFrame | None:
    """Return None for a table that is not wide."""
    if options.value[0] in frame.columns or len(options.value) > 1:
        return None
    names = arrow_table(frame[:0], options.columns, _WHERE).column_names
    if options.has_ids and options.id not in names:
        return _melted_series(frame, options, options.value[0], _WHERE)
    if (wide := find_wide(names, known_columns(options), date_format, _WHERE)) is None:
        return None
    return _melted(arrow_table(frame, {*options.columns, *wide.columns}, _WHERE), wide, _WHERE)


def _as_long(given: Any, options: TableOptions, value: str, where: str) -> Any:
    """Return residuals or a history with a column for each series as a long table."""
    if given is None or is_path(given) or is_dask(given) or not options.has_ids:
        return given
    frame = in_memory(given, where)
    names = arrow_table(frame[:0], options.columns, where).column_names
    wide = (
        None if {options.id, value} & set(names) else _melted_series(frame, options, value, where)
    )
    return frame.to_native() if wide is None else wide.table


def _melted_series(
    frame: nw.DataFrame[Any], options: TableOptions, value: str, where: str
) -> _MeltedFrame | None:
    """Each column of numbers that has no role is a series. The index may give the times."""
    ids = [
        str(n) for n, kind in frame.schema.items() if kind.is_numeric() and n not in options.columns
    ]
    if len(ids) < 2:
        return None
    table = arrow_table(frame, {*options.columns, *ids}, where)
    if options.time not in table.column_names:
        table = table.append_column(options.time, _times(frame, where))
    return _melted(table, Wide(ids, pa.array(ids), options.id, value), where)


def _times(frame: nw.DataFrame[Any], where: str) -> pa.Array:
    index = nw.maybe_get_index(frame)
    if index is None or index.nlevels > 1:
        return pa.array(np.arange(len(frame)))
    return arrow_column(nw.from_native(index.to_series(), series_only=True), where)


def _melted(table: pa.Table, wide: Wide, where: str) -> _MeltedFrame:
    return _MeltedFrame(
        pa.concat_tables(wide.melted(table, where)).combine_chunks(), wide.headings, wide.value
    )
