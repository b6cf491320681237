"""Checks that a table has the columns that the options name, and reads numbers from them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._errors import InputError, suggest
from nnmint_dask._options import TableOptions
from nnmint_dask._options.quantile_names import probability_named
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._spelling import spell
from nnmint_dask._tables.layouts.choice import layout_type

ACTUAL = "y"


def is_number(kind: pa.DataType) -> bool:
    types = pa.types
    checks = (types.is_floating, types.is_integer, types.is_decimal, types.is_null)
    return any(check(kind) for check in checks)


def numbers_of(column: pa.ChunkedArray) -> Floats:
    """Return a column as floats, NaN where it is null. The array may be read-only."""
    return column.cast(pa.float64(), safe=False).to_numpy()


def flags_of(column: pa.ChunkedArray) -> Flags:
    """Return the column of fixed rows as booleans. Null and NaN are false."""
    if column.type == pa.bool_():
        return np.asarray(column.fill_null(False).to_numpy())
    numbers = numbers_of(column)
    flags = numbers == 1
    for other in numbers[~flags & (numbers != 0) & ~np.isnan(numbers)][:1]:
        raise InputError(
            f"The column that {spell('fixed')} names holds {other:g}. It must hold true and false, "
            "or 1 and 0.\nIt marks the rows to keep; their values go in the column of forecasts."
        )
    return flags


def bounds_of(table: pa.Table, options: TableOptions) -> Bounds:
    """Return the columns of fixed rows and of bounds, in the order of the table's rows."""
    return Bounds(
        flags_of(table[options.fixed]) if options.fixed else None,
        numbers_of(table[options.lower]) if options.lower else None,
        numbers_of(table[options.upper]) if options.upper else None,
    )


def require_columns(schema: pa.Schema, wanted: Sequence[str], role: str, where: str) -> None:
    for column in wanted:
        if column not in schema.names:
            raise InputError(
                f"There is no column '{column}' ({role}) in {where}. "
                f"{suggest(column, _stand_ins(column, schema.names))}"
            )
        if schema.names.count(column) > 1:
            raise InputError(f"There are two columns '{column}' in {where}. Rename one.")


def _stand_ins(column: str, names: list[str]) -> list[str]:
    """A model's median may stand in for its forecast, and none of its other quantiles."""
    quantiles = {name: probability_named(name, column, any_case=True) for name in names}
    medians = [name for name in names if quantiles[name] == 0.5]
    return medians or [name for name in names if quantiles[name] is None]


def require_numbers(schema: pa.Schema, wanted: Sequence[str], role: str, where: str) -> None:
    require_columns(schema, wanted, role, where)
    for column in wanted:
        if not is_number(kind := schema.field(column).type):
            raise InputError(
                f"The column '{column}' ({role}) in {where} holds {kind}. It must hold numbers."
            )


def require_labels(schema: pa.Schema, options: TableOptions, where: str) -> None:
    axes = options.axes
    require_columns(schema, axes.series, spell(layout_type(options).option), where)
    require_columns(schema, axes.group, spell("group"), where)
    require_columns(schema, [axes.time], spell("time"), where)
    require_columns(schema, axes.period, spell("period"), where)
    require_columns(schema, axes.sample, spell("sample"), where)
    require_single_values(schema, axes.row, where)


def require_single_values(schema: pa.Schema, labels: Sequence[str], where: str) -> None:
    for column in labels:
        if pa.types.is_nested(kind := schema.field(column).type):
            raise InputError(
                f"The column '{column}' in {where} holds {kind}. "
                "Keys, groups and times must be single values, such as text, numbers or dates."
            )


def check_forecast_columns(schema: pa.Schema, options: TableOptions, where: str) -> None:
    require_labels(schema, options, where)
    require_numbers(schema, options.value, spell("value"), where)
    for value in options.value:
        quantiles = list(options.base_quantile_columns(value))
        require_numbers(schema, quantiles, spell("base_quantiles"), where)
    for column in sorted(set(options.added_columns) & set(schema.names)):
        raise InputError(f"There is already a column '{column}' in {where}. Drop or rename it.")
    for name, column in options.bound_columns.items():
        require_numbers(schema, [column], spell(name), where)
    if options.fixed:
        require_columns(schema, [options.fixed], spell("fixed"), where)
        if (kind := schema.field(options.fixed).type) != pa.bool_() and not is_number(kind):
            raise InputError(
                f"The column '{options.fixed}' ({spell('fixed')}) in {where} holds {kind}. "
                "It must hold true and false, or 1 and 0."
            )


def side_input_options(schema: pa.Schema, options: TableOptions, where: str) -> TableOptions:
    """Check the labels of residuals or actuals, and keep only the group columns that they have.

    Groups that differ only in the other columns share the table. The period may be absent too.
    """
    names = {name.strip().casefold() for name in schema.names}  # a misspelt column is not absent
    group = tuple(c for c in options.group if c.strip().casefold() in names)
    narrowed = replace(options, group=group, sample=None, quantiles=(), keep_draws=False)
    if options.period and options.period.strip().casefold() not in names:
        # Not by `replace`, which refuses one series without a period.
        object.__setattr__(narrowed, "period", None)
    require_labels(schema, narrowed, where)
    return narrowed


def sharing_note(narrowed: TableOptions, options: TableOptions) -> str:
    """Return the remedy for repeated rows in a table with the `side_input_options` `narrowed`."""
    lacking = " and ".join(f"'{name}'" for name in options.group if name not in narrowed.group)
    return f" If the rows belong to different groups, add {lacking}." if lacking else ""


def residual_columns(schema: pa.Schema, options: TableOptions, where: str) -> list[tuple[str, ...]]:
    """Return, for each value, its column of residuals, or its actuals and fitted values."""
    columns = []
    for value in options.value:
        choices: list[tuple[str, ...]] = [(f"{value}_residual",), (ACTUAL, value)]
        if len(options.value) == 1:
            choices.insert(1, ("residual",))
        usable = [choice for choice in choices if set(choice) <= set(schema.names)]
        columns.append(usable[0] if usable else choices[-2])
        taken = (value, *options.axes.row)
        if ACTUAL in taken and all(ACTUAL in choice for choice in usable):
            role = "fitted values" if value == ACTUAL else "labels"
            raise InputError(
                f"The column '{ACTUAL}' in {where} cannot hold both the actuals and the {role}.\n"
                f"Give the residuals in a column '{choices[-2][0]}'."
            )
        role = f"or else actuals in '{ACTUAL}' and fitted values in '{value}'"
        require_numbers(schema, columns[-1], role, where)
    return columns


def residuals_in(table: pa.Table, names: tuple[str, ...]) -> Floats:
    """Return the residuals in one entry of `residual_columns`, in an array of their own."""
    values = numbers_of(table[names[0]])
    return values - numbers_of(table[names[1]]) if len(names) == 2 else values.copy()
