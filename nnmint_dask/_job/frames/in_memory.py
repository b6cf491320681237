"""Reconciles a table that is in memory, or hands a Dask table on."""

from dataclasses import replace
from typing import Any

import narwhals as nw

from nnmint_dask._io.frames import (
    column_names,
    forecast_table,
    is_dask,
    is_path,
    native_column,
    wrapped,
)
from nnmint_dask._io.opening import (
    companions_of,
    load_hierarchy,
    load_history,
    load_residuals,
    unused_read_options,
)
from nnmint_dask._job.frames.wide_frames import long_companion, melted
from nnmint_dask._options import ReadOptions, TableOptions
from nnmint_dask._runtime.cores import machine_cores
from nnmint_dask._tables.checks import check_whole_input, require_rows
from nnmint_dask._tables.columns import ACTUAL
from nnmint_dask._tables.reconcile import Caches, reconcile_table
from nnmint_dask._warnings import pass_on


def reconcile_frame(frame: Any, given: TableOptions, reading: ReadOptions) -> Any:
    """Return `frame` with the reconciled columns, as the same kind of table."""
    given = given.resolved(column_names(frame))
    given.warn_of_unused_options()
    hierarchy, residuals = given.hierarchy, given.residuals if given.uses_residuals else None
    history = given.history if given.needs_history else None
    if not any(map(is_path, (hierarchy, residuals, history))):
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
    )
    if is_dask(frame):
        from nnmint_dask._job.frames.dask_frames import reconcile_lazily  # slow to import

        return reconcile_lazily(frame, settings, reading, hierarchy, residuals, history)

    given_frame = wrapped(frame, "the table")
    eager = given_frame.collect() if isinstance(given_frame, nw.LazyFrame) else given_frame
    wide = melted(eager, settings, reading.date_format)
    table = forecast_table(nw.from_native(wide.table) if wide else eager, settings)
    require_rows(table.num_rows)
    companions = companions_of(
        load_hierarchy(hierarchy, settings, reading),
        load_residuals(
            long_companion(residuals, settings, "residual", "the residuals"), settings, reading
        ),
        load_history(long_companion(history, settings, ACTUAL, "the history"), settings, reading),
    )
    solved = reconcile_table(
        table, settings, companions, Caches(), threads=machine_cores(), is_whole=True
    )
    check_whole_input(solved.tally.outline, settings)
    pass_on(solved.tally.warnings + solved.tally.unit_warnings)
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
