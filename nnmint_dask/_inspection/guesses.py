"""Guesses the time and value columns from the first rows of an input."""

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._errors import InputError
from nnmint_dask._tables.columns import is_number, numbers_of
from nnmint_dask._tables.text import as_text

ID_NAMES = ("unique_id", "series_id", "id")

_TIME_NAMES = (
    "ds",
    "date",
    "time",
    "timestamp",
    "datetime",
    "period",
    "day",
    "week",
    "month",
    "quarter",
    "year",
    "horizon",
    "step",
    "h",
    "t",
)
_VALUE_NAMES = ("forecast", "yhat", "y_hat", "prediction", "fcst", "mean", ".mean", "value")
_NO_FORECAST = re.compile(r"y|actuals?|(.*_)?residual|.*_reconciled|.*-(lo|hi)-[\d.]+", re.I)
_DATE = r"^(\d{4}[-/.]\d\d?([-/.]\d\d?)?|\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{2,4})([T ].*)?$"
_NUMBER = r"(?i)^([-+($€£]*[\d.,][\d.,'\s\x{a0}\x{202f}]*(e[-+]?\d+)?[-)]?|-?inf|nan?|null|#?n/a)$"


def is_stored_index(name: str) -> bool:
    return name.startswith("__index_level_") or name == "__null_dask_index__"


def named(columns: Collection[str], usual: tuple[str, ...]) -> str | None:
    """Return the column with the first of the `usual` names that there is, in any case."""
    return next((c for name in usual for c in columns if c.strip().casefold() == name), None)


def guess_time(head: pa.Table, taken: Collection[str], where: str) -> str:
    free = [name for name in head.column_names if name not in taken]
    dated = [name for name in free if _holds_dates(head[name].combine_chunks())]
    found = named(free, ("ds",)) or named(dated, _TIME_NAMES) or next(iter(dated), None)
    if (found := found or named(free, _TIME_NAMES)) is None:
        raise InputError(
            f"No column of {where} looks like a time: it has {', '.join(head.column_names)}.\n"
            "Name it with --time."
        )
    return found


def guess_measures(head: pa.Table, taken: Collection[str], is_csv: bool) -> list[str]:
    """Return the columns of quantities. Whole numbers are likelier to be keys."""
    free = [name for name in head.column_names if name not in taken and not is_stored_index(name)]
    id_column = named(free, ID_NAMES)
    numeric = [name for name in free if name != id_column and _holds_numbers(head[name], is_csv)]
    measures = [
        name
        for name in numeric
        if _has_fractions(head[name], is_csv)
        or _NO_FORECAST.fullmatch(name)
        or named([name], _VALUE_NAMES)
    ]
    if all(map(_NO_FORECAST.fullmatch, measures)):
        whole = [name for name in numeric if name not in measures]
        measures += whole if id_column else whole[-1:]
    elif id_column:  # a naive model's forecasts may well be whole
        floats = [name for name in numeric if is_csv or pa.types.is_floating(head[name].type)]
        measures = [name for name in numeric if name in measures or name in floats]
    return measures


def guess_values(measures: list[str], where: str) -> list[str]:
    if usual := named(measures, _VALUE_NAMES):
        return [usual]
    if models := [name for name in measures if not _NO_FORECAST.fullmatch(name)]:
        return models
    raise InputError(f"No column of {where} looks like forecasts.\nName it with --value.")


def _holds_dates(column: pa.Array) -> bool:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        return True
    is_text = kind in (pa.string(), pa.large_string())
    # 2027.5 is a number, though 2027-05 is a month.
    return is_text and _matches(column, _DATE) and not _matches(column, r"^\d+\.\d+$")


def _matches(column: pa.Array, pattern: str) -> bool:
    """Whether nearly all values do: a stray one gets its own message when the file is read."""
    matching = pc.match_substring_regex(as_text(column).drop_null(), pattern)
    return matching.true_count > 0.9 * len(matching)


def _holds_numbers(column: pa.ChunkedArray, is_csv: bool) -> bool:
    if is_csv:
        return _matches(column.combine_chunks(), _NUMBER)
    return is_number(column.type) and not pa.types.is_null(column.type)


def _has_fractions(column: pa.ChunkedArray, is_csv: bool) -> bool:
    if is_csv:
        return bool(pc.any(pc.match_substring_regex(column, r"[.,]\d*[1-9]")).as_py())
    numbers = numbers_of(column)
    return bool((np.modf(numbers)[0] ** 2 > 0).any())
