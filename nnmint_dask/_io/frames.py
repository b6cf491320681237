"""Takes the columns that have a role out of a caller's table, as Arrow."""

import os
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa

from nnmint_dask._errors import InputError
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.columns import check_forecast_columns


def is_dask(table: Any) -> bool:
    return nw.dependencies.is_dask_dataframe(table)


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def wrapped(table: Any, where: str) -> nw.DataFrame[Any] | nw.LazyFrame[Any]:
    try:
        frame = nw.from_native(table, pass_through=True)
    except nw.exceptions.DuplicateError:
        names = list(getattr(table, "column_names", None) or table.columns)
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"There are two columns '{repeated}' in {where}. Rename one.") from None
    is_lazy = isinstance(frame, nw.LazyFrame)
    if isinstance(frame, nw.DataFrame) or (is_lazy and frame.implementation.is_polars()):
        return frame
    remedy = "For files, call reconcile_dataset." if is_path(table) else "Convert it to one."
    raise InputError(
        f"Expected a pandas, Polars, Arrow or Dask table as {where}, "
        f"not {type(table).__name__}. {remedy}"
    )


def in_memory(table: Any, where: str) -> nw.DataFrame[Any]:
    frame = wrapped(table.compute() if is_dask(table) else table, where)
    return frame.collect() if isinstance(frame, nw.LazyFrame) else frame


def column_names(table: Any) -> list[str]:
    names = table.columns if is_dask(table) else wrapped(table, "the table").collect_schema()
    return [str(name) for name in names]


def native_column(values: Any, backend: nw.Implementation) -> Any:
    """pandas holds lists as it reads them from Parquet: an array in each cell."""
    if not (isinstance(values, pa.ChunkedArray) and backend.is_pandas_like()):
        return values
    import pandas as pd

    is_list = pa.types.is_list(values.type)
    return values.to_numpy() if is_list else pd.arrays.ArrowStringArray(values)


def forecast_table(frame: nw.DataFrame[Any], options: TableOptions) -> pa.Table:
    """Return the forecasts, checked, with the other columns that could tell duplicates apart."""
    table = arrow_table(frame, options.columns, "the table")
    check_forecast_columns(table.schema, options, "the table")
    for name, kind in frame.schema.items():
        is_label = kind in (nw.String, nw.Categorical, nw.Enum, nw.Boolean, nw.Date, nw.Datetime)
        if (
            isinstance(name, str)
            and name not in options.columns
            and (is_label or kind.is_integer())
        ):
            with suppress(InputError):
                column = arrow_column(frame.get_column(name), "the table")
                table = table.set_column(table.column_names.index(name), name, column)
    return table


def arrow_table(frame: nw.DataFrame[Any], wanted: Collection[str], where: str) -> pa.Table:
    """Convert the `wanted` columns, or pandas index levels. Others are null, and keep their names.

    So Arrow need not be able to hold them, and messages can still suggest them.
    """
    columns, nulls = {}, pa.nulls(len(frame))
    for name in frame.columns:
        if str(name) in wanted:
            columns[str(name)] = arrow_column(frame.get_column(name), where)
        else:
            columns.setdefault(str(name), nulls)
    index = nw.maybe_get_index(frame)
    for name in () if index is None else index.names:
        if index is not None and name in wanted and name not in columns:
            level = index.get_level_values(name).to_series()
            columns[name] = arrow_column(nw.from_native(level, series_only=True), where)
    return pa.table(columns)


def arrow_column(series: nw.Series[Any], where: str) -> pa.Array:
    try:
        if series.implementation.is_pandas():
            values = _from_pandas(series.to_native())
        else:
            values = series.to_arrow()
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        kinds = sorted({type(value).__name__ for value in series.drop_nulls()})
        held = f"mixes {' and '.join(kinds)}" if len(kinds) > 1 else f"cannot be read ({error})"
        raise InputError(
            f"The column '{series.name}' in {where} {held}. "
            "Give it one type: text, numbers or dates, with nulls left as they are."
        ) from None
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    return values.cast(pa.large_string()) if pa.types.is_string_view(values.type) else values


def _from_pandas(column: Any) -> pa.Array:
    """Arrow refuses sparse columns, and stores periods and intervals in forms that name nothing."""
    import pandas as pd

    kind = column.dtype
    if isinstance(kind, pd.SparseDtype):
        return pa.array(np.asarray(column), from_pandas=True)
    held = kind.categories.dtype if isinstance(kind, pd.CategoricalDtype) else kind
    if isinstance(held, pd.PeriodDtype | pd.IntervalDtype):
        codes, labels = pd.factorize(column)
        texts = pa.array([str(label) for label in labels], pa.string())
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), texts)
    return pa.array(column, from_pandas=True)
