"""Checks that a table has the columns that the options name, and reads numbers from them."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._errors import InputError, suggest
from nnmint_dask._options import TableOptions

ACTUAL = "y"


def is_number(kind: pa.DataType) -> bool:
    types = pa.types
    checks = (types.is_floating, types.is_integer, types.is_decimal, types.is_null)
    return any(check(kind) for check in checks)


def numbers_of(column: pa.ChunkedArray) -> Floats:
    """Return a column as floats, NaN where it is null. The array may be read-only."""
    return column.cast(pa.float64(), safe=False).to_numpy()


def flags_of(column: pa.ChunkedArray) -> Flags:
    return np.asarray(column.cast(pa.bool_()).fill_null(False).to_numpy())


def require_columns(schema: pa.Schema, wanted: Sequence[str], role: str, where: str) -> None:
    for column in wanted:
        if column not in schema.names:
            raise InputError(
                f"There is no column '{column}' ({role}) in {where}. "
                f"{suggest(column, schema.names)}"
            )
        if schema.names.count(column) > 1:
            raise InputError(f"There are two columns '{column}' in {where}. Rename one.")


def require_numbers(schema: pa.Schema, wanted: Sequence[str], role: str, where: str) -> None:
    require_columns(schema, wanted, role, where)
    for column in wanted:
        if not is_number(kind := schema.field(column).type):
            raise InputError(
                f"The column '{column}' ({role}) in {where} holds {kind}. It must hold numbers."
            )


def require_labels(schema: pa.Schema, options: TableOptions, where: str) -> None:
    require_columns(schema, options.series_columns, "--keys" if options.keys else "--id", where)
    require_columns(schema, options.group, "--group", where)
    require_columns(schema, [options.time], "--time", where)
    for column in (*options.series_columns, *options.problem_columns):
        if pa.types.is_nested(kind := schema.field(column).type):
            raise InputError(
                f"The column '{column}' in {where} holds {kind}. "
                "Keys, groups and times must be single values, such as text, numbers or dates."
            )


def check_forecast_columns(schema: pa.Schema, options: TableOptions, where: str) -> None:
    require_labels(schema, options, where)
    require_numbers(schema, options.value, "--value", where)
    for column in set(options.reconciled_columns) & set(schema.names):
        raise InputError(f"There is already a column '{column}' in {where}. Drop or rename it.")
    if options.fixed:
        require_columns(schema, [options.fixed], "--fixed", where)
        if (kind := schema.field(options.fixed).type) not in (pa.bool_(), pa.null()):
            raise InputError(
                f"The column '{options.fixed}' (--fixed) in {where} holds {kind}. "
                "It must hold true and false."
            )


def residual_columns(schema: pa.Schema, options: TableOptions, where: str) -> list[tuple[str, ...]]:
    """Return, for each value, its column of residuals, or its actuals and fitted values."""
    require_labels(schema, options, where)
    found = []
    for value in options.value:
        choices: list[tuple[str, ...]] = [(f"{value}_residual",), (ACTUAL, value)]
        if len(options.value) == 1:
            choices.insert(1, ("residual",))
        usable = [choice for choice in choices if set(choice) <= set(schema.names)]
        found.append(usable[0] if usable else choices[-2])
        role = f"or else actuals in '{ACTUAL}' and fitted values in '{value}'"
        require_numbers(schema, found[-1], role, where)
    return found
