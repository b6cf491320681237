"""The first rows of an input, and its column of times."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from nnmint_dask._errors import InputError
from nnmint_dask._inspection.guesses import guess_time
from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._io.files.kinds import is_spreadsheet
from nnmint_dask._io.source import Source
from nnmint_dask._io.wide import find_wide
from nnmint_dask._options import TableOptions

_HEAD_ROWS = 100_000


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
