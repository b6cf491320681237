"""Writes keys and times as the text by which they are compared and shown.

That includes pandas periods, such as 2027-01, which Parquet stores as counts from 1970.
"""

import json
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def is_text(kind: pa.DataType) -> bool:
    types = pa.types
    return types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind)


def cast_to_text(values: pa.Array) -> pa.Array:
    """Return Arrow's own text, also for zones such as -03:30, which its older versions refuse."""
    zone = values.type.tz if pa.types.is_timestamp(values.type) else None
    if not (offset := re.fullmatch(r"([+-])(\d\d):?(\d\d)", zone or "")):
        return values.cast(pa.string())
    sign, hours, minutes = offset.groups()
    shift = pa.scalar(60 * (60 * int(sign + hours) + int(sign + minutes)), pa.duration("s"))
    local = pc.add(values.cast(pa.timestamp(values.type.unit)), shift)
    return pc.binary_join_element_wise(local.cast(pa.string()), sign + hours + minutes, "")


def as_text(values: pa.Array, is_time: bool = False) -> pa.Array:
    """Return values as text. NaN is null, and midnight is written as its date."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        return as_text(values.dictionary, is_time).take(values.indices)
    if pa.types.is_floating(kind):
        numbers = values.cast(pa.float64()).to_numpy(zero_copy_only=False)
        # pandas holds integer keys with gaps as floats, which Arrow would write as 1e+15.
        is_whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2.0**63)
        whole = pa.array(np.where(is_whole, numbers, 0).astype(np.int64)).cast(pa.string())
        return pc.if_else(is_whole, whole, pa.array(numbers, from_pandas=True).cast(pa.string()))
    if isinstance(kind, pa.BaseExtensionType):
        return as_text(values.storage, is_time)
    try:
        text = values if kind == pa.large_string() else cast_to_text(values)
    except pa.ArrowInvalid:  # bytes that are not text, such as binary UUIDs
        raw = values.to_pylist()
        text = pa.array([v and v.decode(errors="backslashreplace") for v in raw], pa.string())
    if is_time or pa.types.is_timestamp(kind):
        text = pc.replace_substring_regex(text, r"^(\d{4}-\d\d-\d\d)T", r"\1 ")
        text = pc.replace_substring_regex(text, r"(:\d\d)\.0+(Z|[+-][\d:]+)?$", r"\1\2")
        text = pc.replace_substring_regex(text, r" 00:00:00(Z|[+-][\d:]+)?$", "")
    return text


_EXTENSION = "pandas.period"


def frequency_of(field: pa.Field) -> str | None:
    """Return None for other columns. Arrow knows the type only once pandas has used it."""
    if getattr(field.type, "extension_name", None) == _EXTENSION:
        return str(field.type.freq)
    about = field.metadata or {}
    if about.get(b"ARROW:extension:name") == _EXTENSION.encode():
        return str(json.loads(about[b"ARROW:extension:metadata"])["freq"])
    return None


def period_field(name: str, frequency: str) -> pa.Field:
    return pa.field(name, periods_from_text(pa.array([], pa.string()), frequency).type)


def periods_as_text(periods: pa.Array, frequency: str) -> pa.DictionaryArray:
    import pandas as pd

    counts = periods.storage if isinstance(periods, pa.ExtensionArray) else periods
    coded = counts.dictionary_encode()
    distinct = pd.PeriodIndex.from_ordinals(coded.dictionary.to_numpy(), freq=frequency)
    labels = pa.array([str(period) for period in distinct], pa.string())
    return pa.DictionaryArray.from_arrays(coded.indices, labels)


def periods_from_text(text: pa.Array, frequency: str) -> pa.ExtensionArray:
    import pandas as pd

    coded = text.dictionary_encode()
    distinct = pd.PeriodIndex(coded.dictionary.to_pylist(), freq=frequency)
    return pa.array(distinct.array).take(coded.indices)
