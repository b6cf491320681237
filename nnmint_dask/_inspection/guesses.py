"""Guesses the columns of times, periods and values from the first rows of an input."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._calendar.periods import kind_named
from nnmint_dask._errors import InputError
from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._io.files.kinds import is_spreadsheet
from nnmint_dask._io.schema import decoded_type
from nnmint_dask._io.source import Dataset, Source
from nnmint_dask._io.wide import find_wide
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.columns import is_number, numbers_of
from nnmint_dask._tables.identity.labels import encoded
from nnmint_dask._tables.identity.text import as_text

_HEAD_ROWS = 100_000
ID_NAMES = ("unique_id", "series_id", "id")
SAMPLE_NAMES = (
    "sample",
    "sample_id",
    "sample_idx",
    "sample_index",
    "draw",
    "draw_id",
    ".draw",
    ".rep",
    "replicate",
    "simulation",
    "trajectory",
)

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
_NO_FORECAST = re.compile(
    r"y|actuals?|(.*_)?residual|.*_reconciled(_q[\d_]+)?|.*-(lo|hi|sample)-[\d.]+"
    r"|(.*[_ ])?(price|cost|discount)",
    re.I,
)
_FORECAST = re.compile(r"forecast|fcst|predict|y_?hat|(\b|_)(pred|fc)(\b|_)", re.I)
_ABOUT_A_FORECAST = re.compile(
    r".*[_ ](id|no|version|run|type|level|date|day|week|month|year|period|horizon|step|lag)", re.I
)
_TARGET = re.compile(r"target|valid|delivery", re.I)
_ORIGIN = re.compile(
    r"(\b|_)(run|cutoff|origin|created?|issued?|as_?of|made|snapshot|updated?|load(ed)?|vintage)"
    r"(\b|_|date|time)",
    re.I,
)
_DATE = r"^(\d{4}[-/.]\d\d?([-/.]\d\d?)?|\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{2,4})([T ].*)?$"
_NUMBER = r"(?i)^([-+($€£]*[\d.,][\d.,'\s\x{a0}\x{202f}]*(e[-+]?\d+)?[-)]?|-?inf|nan?|null|#?n/a)$"
_USUAL = re.compile(r"period|freq|gra(in|nularity)|resolution|interval|bucket|length", re.I)
_DISTANCE = re.compile(r"horizon|lead|lag|step|ahead", re.I)  # '2 days' is then no length
_MOST_NAMES = 1_000


def head_and_time(
    source: Source,
    name: str,
    taken: list[str],
    given: dict[str, Any],
    date_format: str | None,
    doubts: list[str],
) -> tuple[pa.Table, str]:
    """A wide table is shown as the long one that it stands for, and `given` gets its value."""
    columns = KnownColumns(text=tuple(taken), keys=tuple(given.get("keys", ())))
    head, time, no_time = source.head(columns)[:_HEAD_ROWS], given.get("time"), None
    try:
        time = time or guess_time(head, taken, name, doubts)
    except InputError as error:
        time, no_time = TableOptions.time, error
    value = given.get("value") or TableOptions.value
    wide = find_wide(
        head.column_names, replace(columns, time=time, cells=value[0]), date_format, name
    )
    if wide is None and no_time:
        raise no_time
    if wide is None:
        return head, time
    given["value"] = value
    doubts.append(
        f"The columns from '{wide.headings[0]}' to '{wide.headings[-1]}' are read as times."
    )
    times, cells = wide.labels.take(np.zeros(len(head), int)), head[wide.headings[0]]
    cells = cells if is_spreadsheet(source.files[0].path) else cells.cast(pa.float64(), safe=False)
    return head.drop_columns(wide.headings).append_column(time, times).append_column(
        wide.value, cells
    ), time


def is_stored_index(name: str) -> bool:
    return name.startswith("__index_level_") or name == "__null_dask_index__"


def column_named(columns: Collection[str], usual: tuple[str, ...]) -> str | None:
    """Return the column with the first of the `usual` names that there is, in any case."""
    return next((c for name in usual for c in columns if c.strip().casefold() == name), None)


def guess_time(head: pa.Table, taken: Collection[str], where: str, doubts: list[str]) -> str:
    """Prefer the time that is forecast to the time at which the forecast was made."""
    free = [name for name in head.column_names if name not in taken]
    if time := column_named(free, ("ds",)):
        return time
    dated = [name for name in free if _holds_dates(head[name].combine_chunks())]
    later = [name for name in dated if not _ORIGIN.search(name)]
    later = [name for name in later if _varies(head[name].combine_chunks())] or later
    targets = filter(_TARGET.search, later)
    ranked = [*targets, column_named(later, _TIME_NAMES), *later, column_named(free, _TIME_NAMES)]
    time = next(filter(None, [*ranked, *dated]), None)
    if time and (others := [name for name in dated if name != time]):
        doubts.append(_doubt("time", [time], others, "--time"))
    if time is None:
        raise InputError(
            f"No column of {where} looks like a time: it has {', '.join(head.column_names)}.\n"
            "Name it with --time."
        )
    return time


def guess_measures(
    head: pa.Table, taken: Collection[str], known: Collection[str], is_csv: bool
) -> tuple[list[str], list[str]]:
    """Return the columns of quantities, and of other numbers: whole ones are likelier keys.

    The `known` columns are quantities, whatever numbers they hold.
    """
    free = [name for name in head.column_names if name not in taken and not is_stored_index(name)]
    id_column = column_named(free, ID_NAMES)
    numeric = [name for name in free if name != id_column and holds_numbers(head[name], is_csv)]
    if (sample := column_named(numeric, SAMPLE_NAMES)) and not has_fractions(head[sample], is_csv):
        numeric.remove(sample)
    measures = [
        name
        for name in numeric
        if name in known
        or has_fractions(head[name], is_csv)
        or _NO_FORECAST.fullmatch(name)
        or column_named([name], _VALUE_NAMES)
        or _is_named_forecast(name)
    ]
    if all(map(_NO_FORECAST.fullmatch, measures)):
        whole = [name for name in numeric if name not in measures]
        measures += whole if id_column else whole[-1:]
    elif id_column:  # a naive model's forecasts may well be whole
        floats = [name for name in numeric if is_csv or pa.types.is_floating(head[name].type)]
        measures = [name for name in numeric if name in measures or name in floats]
    return measures, [name for name in numeric if name not in measures]


def guess_values(
    measures: list[str], others: list[str], medians: list[str], where: str, doubts: list[str]
) -> list[str]:
    """`others` are the remaining columns of numbers. `medians`, such as p50, are a last resort."""
    models = [name for name in measures if not _NO_FORECAST.fullmatch(name)]
    models = [name for name in models if name not in medians] or models
    others = [*others, *medians]
    if not models:
        raise InputError(f"No column of {where} looks like forecasts.\nName it with --value.")
    by_name = [name for name in models if _is_named_forecast(name)]
    usual = column_named(by_name or models, _VALUE_NAMES)
    chosen = [usual] if usual else by_name or models
    rivals = by_name if usual and by_name else [*models, *others * (not usual and not by_name)]
    if rivals := [name for name in rivals if name not in chosen]:
        doubts.append(_doubt("forecasts", chosen, rivals, "--value"))
    elif len(chosen) > 1 and not by_name:
        doubts.append(
            f"Each of {listed(chosen)} is taken for a model's forecasts. If not, pass --value."
        )
    return chosen


def _is_named_forecast(name: str) -> bool:
    return bool(_FORECAST.search(name)) and not _ABOUT_A_FORECAST.fullmatch(name)


def listed(names: list[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)


def _doubt(role: str, chosen: list[str], others: list[str], flag: str) -> str:
    guess = f"{listed(chosen)} is taken for the {role}, and not {listed(others)}."
    return f"{guess} If that is wrong, pass {flag}."


def _varies(column: pa.Array) -> bool:
    return len(pc.unique(encoded(column))) > 1


def _holds_dates(column: pa.Array) -> bool:
    kind = decoded_type(column.type)
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        return True
    is_text = kind in (pa.string(), pa.large_string())
    # 2027.5 is a number, though 2027-05 is a month.
    return is_text and _matches(column, _DATE) and not _matches(column, r"^\d+\.\d+$")


def _matches(column: pa.Array, pattern: str) -> bool:
    """Whether nearly all values do: a stray one gets its own message when the file is read."""
    matching = pc.match_substring_regex(as_text(column).drop_null(), pattern)
    return matching.true_count > 0.9 * len(matching)


def holds_numbers(column: pa.ChunkedArray, is_csv: bool) -> bool:
    if is_csv:
        return _matches(column.combine_chunks(), _NUMBER)
    return is_number(column.type) and not pa.types.is_null(column.type)


def has_fractions(column: pa.ChunkedArray, is_csv: bool) -> bool:
    if is_csv:
        return bool(pc.any(pc.match_substring_regex(column, r"[.,]\d*[1-9]")).as_py())
    numbers = numbers_of(column)
    return bool((np.modf(numbers)[0] ** 2 > 0).any())


def possible_periods(head: pa.Table, labels: Sequence[str]) -> list[str]:
    """Return the columns whose first rows name a kind of period."""
    return [
        name
        for name in labels
        if (_USUAL.search(name) or not _DISTANCE.search(name))
        and any(kind_named(text) for text in _texts(head[name]) if text)
    ]


def guess_period(
    dataset: Dataset, head: pa.Table, labels: Sequence[str], doubts: list[str]
) -> str | None:
    """Return the column that names two kinds or more. With one, times need no calendar."""
    for name in sorted(possible_periods(head, labels), key=lambda name: not _USUAL.search(name)):
        is_usual = bool(_USUAL.search(name))
        texts: set[str | None] = set()
        for batch in dataset.batches([name]):
            texts.update(_texts(batch[name]))
        kinds = {kind_named(text or "") for text in texts}
        # Under another name, nulls and other words make it a key, such as a contract's term.
        if len(kinds - {None}) < 2 or (None in kinds and not is_usual):
            continue
        if not is_usual:
            doubts.append(
                f"'{name}' is taken for the length of each row's period. If it is a label, "
                "pass it in --keys or --group."
            )
        return name
    return None


def _texts(column: pa.ChunkedArray) -> list[str | None]:
    return as_text(pc.unique(encoded(column.combine_chunks()))[:_MOST_NAMES]).to_pylist()
