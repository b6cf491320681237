"""pandas periods, which Parquet stores as counts from 1970 and we hold as text, such as 2027-01."""

import json

import pyarrow as pa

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
