"""Small tables, and the command as a user meets it."""

import inspect
import json
from datetime import date, timedelta
from pathlib import Path
from typing import get_args, get_type_hints

import pandas as pd
from click.testing import CliRunner

from nnmint_dask import reconcile_dataset
from nnmint_dask._cli import main

RETAIL_KEYS = ["region", "store", "category", "department", "item"]
DAY = date(2027, 1, 4)
OPTION_NAMES = list(inspect.signature(reconcile_dataset).parameters)[2:]  # after input and output


def choices_of(option):
    return get_args(get_type_hints(reconcile_dataset)[option])


def flag(option):
    return f"--{option.replace('_', '-')}"


def manifest_of(output):
    return json.loads(Path(output, "_manifest.json").read_text())


def nnmint(*arguments):
    """Run the command in this process. An exception that would be a traceback fails the test."""
    return CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False)


def long_table(keys, series, values, column="forecast"):
    """One row per series and day. `values` has a number, or a list of them, for each series."""
    rows = [
        (*labels, DAY + timedelta(day), value)
        for labels, own in zip(series, values, strict=True)
        for day, value in enumerate(own if hasattr(own, "__len__") else [own])
    ]
    return pd.DataFrame(rows, columns=[*keys, "ds", column]).astype({column: float})


def triple(values, column="forecast"):
    """Total = A + B, with the key `item`."""
    return long_table(["item"], [(None,), ("A",), ("B",)], values, column)


def read_sorted(path, by):
    """Read Parquet with pandas, with the columns `by` as text and the rows in their order."""
    return in_order(pd.read_parquet(path), by)


def in_order(frame, by):
    frame = frame.assign(**{c: frame[c].astype(object).map(_text).astype(object) for c in by})
    return frame.sort_values(list(by)).reset_index(drop=True)


def _text(value):
    return "" if pd.isna(value) else str(value)
