"""Compares columns, folders' names and statistics with the values of `where`."""

import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal
from functools import lru_cache
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Flags
from nnmint_dask._errors import InputError
from nnmint_dask._options import Comparison
from nnmint_dask._spelling import spell
from nnmint_dask._tables.columns import is_number
from nnmint_dask._tables.identity.text import as_text, is_text

Range = tuple[Any, Any]  # a column's least and greatest value in some rows, as Arrow scalars

_FUNCTIONS = {
    "=": "equal",
    "!=": "not_equal",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
}
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?$"
_DATE = r"^\d{4}-\d\d-\d\d"


@dataclass(frozen=True)
class Where:
    """Comparisons that all hold in the rows wanted. Null matches none."""

    comparisons: tuple[Comparison, ...] = ()
    is_optional: bool = False  # whether one is passed over where its column is absent

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(comparison.column for comparison in self.comparisons))

    def for_side_inputs(self, roles: Collection[str]) -> "Where":
        """Residuals may come from the same run as the forecasts, but have other times."""
        return Where(tuple(c for c in self.comparisons if c.column not in roles), True)

    def among(self, names: Collection[str]) -> Self:
        return replace(self, comparisons=tuple(c for c in self.comparisons if c.column in names))

    def matches(self, table: pa.Table) -> Flags:
        is_kept = np.ones(table.num_rows, bool)
        for comparison in self.comparisons:
            is_kept &= _holds(comparison, table[comparison.column].combine_chunks())
        return is_kept

    def may_match(self, range_of: Callable[[str], Range | None]) -> bool:
        """Whether rows within these ranges may match. A fault is left for the rows to show."""
        for comparison in self.comparisons:
            with suppress(InputError):
                if (ends := range_of(comparison.column)) and not _may_hold(comparison, *ends):
                    return False
        return True

    def may_match_folders(self, partition: Mapping[str, str | None]) -> bool:
        texts = {
            name: pa.scalar(partition[name], pa.string()) for name in self.among(partition).columns
        }
        return self.may_match(lambda name: (texts[name],) * 2 if name in texts else None)

    def no_match(self, name: str) -> InputError:
        condition = " and ".join(map(str, self.comparisons))
        return InputError(
            f"No row of {name} has {condition}.\nCheck {spell('where')}, and that the rows have "
            "been written. Text is compared as it is spelt: 007 is not 7."
        )


EVERY_ROW = Where()


@lru_cache(4096)  # many files have the same partition
def _may_hold(comparison: Comparison, least: pa.Scalar, most: pa.Scalar) -> bool:
    def holds(operator: str, end: pa.Scalar) -> bool:
        return bool(_holds(comparison._replace(operator=operator), pa.repeat(end, 1))[0])

    operator = comparison.operator
    if pa.types.is_floating(least.type) and operator == "!=":  # statistics leave NaN out
        return True
    if least.equals(most):
        return holds(operator, least)
    if is_text(least.type) or operator == "!=":  # text may be compared in another order
        return True
    if operator == "=":
        return holds("<=", least) and holds(">=", most)
    return holds(operator, least if operator[0] == "<" else most)


def _holds(comparison: Comparison, values: pa.Array) -> Flags:
    if values.null_count == len(values):
        return np.zeros(len(values), bool)
    if pa.types.is_dictionary(values.type):
        # Labels that no row uses must not be judged.
        codes = pc.unique(values.indices).drop_null()
        held = codes.filter(_holds(comparison, values.dictionary.take(codes)))
        return np.asarray(pc.is_in(values.indices, held))
    if is_text(values.type):
        values, value = _text_operands(comparison, values.cast(pa.large_string()))
    else:
        values, value = _typed_operands(comparison, values)
    verdicts = pc.call_function(_FUNCTIONS[comparison.operator], [values, value])
    return np.asarray(verdicts.fill_null(False))


def _text_operands(comparison: Comparison, texts: pa.Array) -> tuple[pa.Array, pa.Scalar]:
    """Folders and CSV files have only text, in which week 10 would come before week 9."""
    value = comparison.value

    def require(pattern: str, kind: str) -> None:
        for misfit in texts.filter(pc.invert(pc.match_substring_regex(texts, pattern)))[:1]:
            raise InputError(
                f"{spell('where')} has {comparison}, but that column holds "
                f"{misfit.as_py()[:40]!r}, which is not {kind}.\nTo compare it as text, put the "
                "value in quotes."
            )

    if re.match(_DATE, value):
        if not comparison.is_quoted:
            require(_DATE, "a date such as 2027-01-04")
        return _time_texts(texts), _time_texts(pa.array([value], texts.type))[0]
    if re.match(_NUMBER, value) and comparison.operator[0] in "<>" and not comparison.is_quoted:
        require(_NUMBER, "a number")
        return texts.cast(pa.float64()), pa.scalar(float(value))
    return texts, pa.scalar(value, texts.type)


def _time_texts(texts: pa.Array) -> pa.Array:
    """Give times one spelling, in which the order of text is that of time."""
    texts = pc.replace_substring_regex(texts, r"([T ]\d\d:\d\d)($|[-+Z])", r"\1:00\2")
    return as_text(texts, is_time=True)


def _number_operands(values: pa.Array, text: str) -> tuple[pa.Array, pa.Scalar]:
    kind = values.type
    if pa.types.is_floating(kind):  # as float32 holds it, 0.1 is not 0.1
        return values, pa.scalar(float(text), kind)
    with suppress(ValueError, OverflowError):  # Arrow's errors are among those
        return values, pa.scalar(int(text) if pa.types.is_integer(kind) else Decimal(text), kind)
    return values.cast(pa.float64(), safe=False), pa.scalar(float(text))


def _time_operands(values: pa.Array, text: str) -> tuple[pa.Array, pa.Scalar]:
    moment, zone = datetime.fromisoformat(text), getattr(values.type, "tz", None)
    if moment.tzinfo and not zone:
        raise ValueError("only one of the two has a time zone")
    if zone and not moment.tzinfo:
        return values, pc.assume_timezone(pa.scalar(moment), zone)
    is_date = pa.types.is_date(values.type)
    return values.cast(pa.timestamp("s")) if is_date else values, pa.scalar(moment)


def _typed_operands(comparison: Comparison, values: pa.Array) -> tuple[pa.Array, pa.Scalar]:
    kind, text = values.type, comparison.value
    with suppress(ValueError, pa.ArrowException):
        if pa.types.is_boolean(kind):
            return values, pa.scalar(text).cast(kind)
        if is_number(kind) and re.match(_NUMBER, text):
            return _number_operands(values, text)
        if (pa.types.is_date(kind) or pa.types.is_timestamp(kind)) and re.match(_DATE, text):
            return _time_operands(values, text)
    raise InputError(
        f"{spell('where')} has {comparison}, but that column holds {kind}, which cannot be "
        f"compared with {text!r}.\nWrite numbers as 1.5, dates as 2027-01-04, times as "
        "'2027-01-04 02:00', and true or false."
    )
