"""Dense problems over series and time, written from the definitions.

Tables have key columns, `ds` (each period's start), `period`, and `forecast` or `residual`.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from tests import oracle
from tests.periods.calendars import length, measure, moved, nominal_days


@dataclass
class Stretch:
    """The table's `rows` come first in S, W and `base`, and then the hidden cells."""

    rows: list
    S: np.ndarray
    W: np.ndarray
    base: np.ndarray
    cells: list  # for each column of S, its own row

    def solved(self, method="nonnegative", fixed=None):
        S, W, base = self.S, self.W, self.base
        if fixed is not None and fixed.any():
            return oracle.with_fixed(S, W, base, np.pad(fixed, (0, len(S) - len(fixed))))
        if method == "nonnegative":
            return oracle.nonnegative(S, W, base)
        if method == "bottom-up":
            return S @ base[self.cells]
        plain = oracle.unconstrained(S, W, base)
        return S @ plain[self.cells].clip(0) if method == "clip" else plain


@dataclass
class _Row:
    index: object
    series: tuple
    start: pd.Timestamp
    end: pd.Timestamp
    kind: str
    value: float


def reconciled(table, keys, weights="wls_struct", residuals=None, method="nonnegative"):
    """Return the answer for each row of one group. A column `fixed` is obeyed."""
    answer = pd.Series(np.nan, table.index)
    for stretch in stretches(table, keys, weights, residuals):
        fixed = table["fixed"][stretch.rows].to_numpy() if "fixed" in table else None
        answer[stretch.rows] = stretch.solved(method, fixed)[: len(stretch.rows)]
    return answer


def stretches(table, keys, weights="wls_struct", residuals=None):
    past = None if residuals is None else _rows(residuals, keys, "residual")
    parts, reach = [], None
    for row in sorted(_rows(table, keys, "forecast"), key=lambda row: row.start):
        if reach is None or row.start >= reach:
            parts.append([])
            reach = row.end
        parts[-1].append(row)
        reach = max(reach, row.end)
    return [_stretch(rows, weights, past) for rows in parts]


def _rows(table, keys, column):
    labels = [tuple(None if pd.isna(v) else v for v in row) for row in table[keys].to_numpy()]
    periods = list(zip(pd.to_datetime(table["ds"]), table["period"], strict=True))
    ends = {period: moved(*period) for period in set(periods)}
    columns = zip(table.index, labels, periods, table[column], strict=True)
    return [_Row(k, series, p[0], ends[p], p[1], value) for k, series, p, value in columns]


def _stretch(rows, weights, past):
    series = list(dict.fromkeys(row.series for row in rows))
    over_series = dict(zip(series, oracle.summing_matrix(series), strict=True))
    pieces = list(pairwise(sorted({time for row in rows for time in (row.start, row.end)})))
    starts = np.array([start.value for start, _ in pieces])
    S = np.array(
        [
            np.kron(over_series[row.series], (row.start.value <= starts) & (starts < row.end.value))
            for row in rows
        ]
    )
    cells, hidden = _cells(rows, [labels for labels in series if None not in labels], pieces)
    S = np.vstack([S, np.eye(len(cells))[[column for column, _, _ in hidden]]])
    exists = np.array(cells) >= 0
    S *= exists
    base = [row.value for row in rows] + [share * rows[k].value for _, k, share in hidden]

    if weights == "ols":
        W = np.eye(len(S))
    elif weights == "wls_struct":
        clock = measure(min((row.kind for row in rows), key=nominal_days))[0]
        W = np.diag(S @ np.resize([length(*piece, clock) for piece in pieces], len(cells)))
    else:
        W = np.pad(_covariance(rows, weights, past), (0, len(hidden)))
        for own, (_, k, share) in enumerate(hidden, len(rows)):
            W[own, own] = share * W[k, k]
    cells = [cell for cell in cells if cell >= 0]
    return Stretch([row.index for row in rows], S[:, exists], W, np.array(base), cells)


def _cells(rows, bottom, pieces):
    """Return each cell's row, or -1, and the hidden cells as (column, covering row, share)."""
    cells, hidden = [], []
    for labels in bottom:
        own = [(k, row) for k, row in enumerate(rows) if row.series == labels]
        own = [(k, row) for k, row in own if not np.isnan(row.value)]
        own.sort(key=lambda pair: pair[1].end - pair[1].start)
        for start, end in pieces:
            k, row = next(((k, r) for k, r in own if r.start <= start < r.end), (-1, None))
            if row is not None and (row.start, row.end) != (start, end):
                hidden.append((len(cells), k, (end - start) / (row.end - row.start)))
                k = len(rows) + len(hidden) - 1
            cells.append(k)
    return cells, hidden


def _covariance(rows, weights, past):
    """One estimate for each kind, and no correlation between periods."""
    W = np.zeros((len(rows), len(rows)))
    for kind in {row.kind for row in rows}:
        own = [(k, row) for k, row in enumerate(rows) if row.kind == kind]
        series = list(dict.fromkeys(row.series for _, row in own))
        residuals = _residuals(past, series, kind, own[0][1].start)
        block = oracle.covariance(None, weights, residuals)
        places, numbers = np.array([(k, series.index(row.series)) for k, row in own]).T
        starts = np.array([row.start.value for _, row in own])
        W[np.ix_(places, places)] = block[np.ix_(numbers, numbers)] * (starts[:, None] == starts)
    return W


def _residuals(past, series, kind, forecast_start):
    """Return series × periods: the kind's own residuals, or else sums of the finest kind's."""
    finest = min({row.kind for row in past}, key=nominal_days)
    own, fine = (
        {(row.series, row.start): row.value for row in past if row.kind == wanted}
        for wanted in (kind, finest)
    )
    bounds = sorted({t for row in past if row.kind == finest for t in (row.start, row.end)})
    starts = sorted({start for _, start in own}) or _tiles(kind, forecast_start, bounds)
    within = {s: [t for t in bounds if s <= t < e] for s in starts for e in [moved(s, kind)]}

    def value(labels, start):
        if (labels, start) in own:
            return own[labels, start]
        return sum(fine[labels, time] for time in within[start])

    return np.array([[value(labels, start) for start in starts] for labels in series])


def _tiles(kind, forecast_start, bounds):
    """Return the starts of whole periods, back from the latest residual."""
    clock, size = measure(kind)
    step = "week" if clock == "days" and size % 7 == 0 else kind
    end = forecast_start
    while end > bounds[-1]:
        end = moved(end, step, -1)
    starts = []
    while (end := moved(end, kind, -1)) >= bounds[0]:
        starts.append(end)
    return starts
