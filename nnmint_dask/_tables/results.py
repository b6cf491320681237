"""What reconciling a table gives: the added columns, and counts that add up across tasks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._draws.draws import Draws
from nnmint_dask._jit import kernel, stage_clock
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.identity.labels import text_buffers
from nnmint_dask._tables.layouts.series_index import Outline
from nnmint_dask._tables.layouts.total_labels import PossibleTotals
from nnmint_dask._warnings import RunWarning, from_records, merged, widest

_LIST_VALUES = 2**30  # in one Arrow array, whose offsets have 32 bits


class AddedColumns:
    """Every added column, in the order of the table's rows."""

    def __init__(self, options: TableOptions, n_rows: int) -> None:
        self._names, lists = options.added_columns, set(map(options.draws_column, options.value))
        kinds: dict[str | None, type] = dict.fromkeys(
            map(options.units_column, options.value), np.int64
        )
        kinds |= dict.fromkeys(map(options.suspect_column, options.value), bool)
        self.numbers: dict[str, np.ndarray] = {
            name: np.empty(n_rows, kinds.get(name, np.float64))
            for name in self._names
            if name not in (*lists, *options.override_columns)
        }
        self._n_rows, self._override_names = n_rows, options.override_columns
        self._overridden: list[tuple[Integers, Sequence[pa.Array]]] = []
        # Groups may differ in their number of draws.
        self._draws = {name: np.empty((n_rows, 0)) for name in self._names if name in lists}
        self._counts = {name: np.zeros(n_rows, np.int32) for name in self._draws}

    def put(
        self, name: str, rows: Integers, values: np.ndarray, shown: Flags | None = None
    ) -> None:
        """`shown` picks the series, which are the last axis, that have rows of their own."""
        if shown is not None:
            rows, values = rows[..., shown], values[..., shown]
        _put(self.numbers[name], rows.ravel(), values.ravel())

    def put_draws(self, name: str, rows: Integers, draws: Draws, shown: Flags | None) -> None:
        if (known := self._draws[name]).shape[1] < draws.count:
            self._draws[name] = np.empty((len(known), draws.count))
            self._draws[name][:, : known.shape[1]] = known
        draws.copy_to(self._draws[name][:, : draws.count], rows, shown)
        self._counts[name][rows] = draws.count

    def put_overrides(self, rows: Integers, texts: Sequence[pa.Array]) -> None:
        self._overridden.append((rows, texts))

    def arrays(self) -> dict[str, np.ndarray | pa.ChunkedArray]:
        """Return numbers as NumPy holds them, and lists and text as Arrow does."""
        others = {name: _as_lists(self._draws[name], self._counts[name]) for name in self._draws}
        rows = np.concatenate([np.zeros(0, int), *(own for own, _ in self._overridden)])
        for k, name in enumerate(self._override_names):
            texts = pa.chunked_array([own[k] for _, own in self._overridden], pa.string())
            others[name] = _scattered(texts, rows, self._n_rows)
        return {name: (self.numbers | others)[name] for name in self._names}


def _scattered(texts: pa.ChunkedArray, rows: Integers, n_rows: int) -> pa.ChunkedArray:
    """Return a column that has these texts in these rows, and null elsewhere."""
    # Arrow's `take` and `replace_with_mask` spend ten times as long on the nulls.
    order = np.argsort(rows)
    rows, texts = rows[order], texts.take(order).combine_chunks()
    has_text = np.zeros(n_rows, bool)
    has_text[rows] = texts.is_valid()
    starts, data = text_buffers(texts)
    offsets = np.repeat(starts, np.diff(rows, prepend=-1, append=n_rows))
    buffers = np.packbits(has_text, bitorder="little"), offsets, data
    column = pa.Array.from_buffers(pa.large_string(), n_rows, list(map(pa.py_buffer, buffers)))
    return pa.chunked_array([column])


def _as_lists(draws: Floats, counts: Integers) -> pa.ChunkedArray:
    chunks, width = [], draws.shape[1]
    for first in range(0, len(draws), step := _LIST_VALUES // max(width, 1)):
        values, own = draws[first : first + step], counts[first : first + step]
        values = values if (own == width).all() else values[np.arange(width) < own[:, None]]
        offsets = np.concatenate([[0], np.cumsum(own)]).astype(np.int32)
        chunks.append(pa.ListArray.from_arrays(offsets, values.ravel()))
    return pa.chunked_array(chunks, pa.list_(pa.float64()))


@kernel
def _put(column: np.ndarray, rows: Integers, values: np.ndarray) -> None:
    for i in range(len(rows)):
        column[rows[i]] = values[i]


@dataclass
class Statistics:
    """Counts, worst cases and warnings of the problems that were solved."""

    zeros: int = 0
    suspects: int = 0
    overridden: int = 0  # rows
    matched: str = "0"  # a bit for each override that named a row, as a hexadecimal number
    optimality: float = 0.0
    iterations: int = 0
    draws: int = 0  # the fewest of a problem
    draw_optimality: float = 0.0
    unit_drift: float | None = None  # the furthest that whole units are from their forecast
    unit_warnings: list[RunWarning] = field(default_factory=list)  # whose counts are of rows
    outline: Outline = field(default_factory=Outline)
    stage_seconds: dict[str, float] = field(default_factory=dict)
    # The rest is counted once per group, not once per horizon.
    floored: int = 0
    imputed: int = 0
    shrinkages: list[float] = field(default_factory=list)
    warnings: list[RunWarning] = field(default_factory=list)

    def __post_init__(self) -> None:
        stored: Any = self.outline
        if isinstance(stored, dict):  # as a part's metadata holds it
            marks, warnings = (
                PossibleTotals(**stored["marks"]),
                from_records(stored.get("warnings", ())),
            )
            self.outline = Outline(stored["has_aggregates"], stored["has_bottom"], marks, warnings)

    def add(self, other: "Statistics", new_groups: bool = True) -> None:
        """Add other groups or, without `new_groups`, more horizons of this one group."""
        self.outline.add(other.outline)
        self.zeros += other.zeros
        self.suspects += other.suspects
        self.overridden += other.overridden
        if other.overridden:
            self.matched = f"{int(self.matched, 16) | int(other.matched, 16):x}"
        self.add_solved(other.optimality, other.iterations)
        self.add_drawn(other.draws, other.draw_optimality)
        if other.unit_drift is not None:
            self.add_units(other.unit_drift, other.unit_warnings)
        for stage, seconds in other.stage_seconds.items():
            self.stage_seconds[stage] = self.stage_seconds.get(stage, 0.0) + seconds
        if new_groups:
            self.floored += other.floored
            self.imputed += other.imputed
            self.shrinkages += other.shrinkages
            self.warnings += other.warnings
        else:
            self.floored = max(self.floored, other.floored)
            self.imputed = max(self.imputed, other.imputed)
            self.shrinkages = self.shrinkages or other.shrinkages
            self.warnings = widest(self.warnings + other.warnings)

    def set_matched(self, is_matched: Flags) -> None:
        self.matched = np.packbits(is_matched, bitorder="little")[::-1].tobytes().hex() or "0"

    def is_matched(self, count: int) -> Flags:
        bits = np.frombuffer(int(self.matched, 16).to_bytes(count // 8 + 1, "little"), np.uint8)
        return np.unpackbits(bits, count=count, bitorder="little").view(bool)

    def add_solved(self, optimality: float, iterations: int) -> None:
        self.optimality = max(self.optimality, optimality)
        self.iterations = max(self.iterations, iterations)

    def add_drawn(self, draws: int, optimality: float) -> None:
        self.draws = min(filter(None, (self.draws, draws)), default=0)
        self.draw_optimality = max(self.draw_optimality, optimality)

    def add_units(self, drift: float, warnings: list[RunWarning]) -> None:
        self.unit_drift = max(self.unit_drift or 0.0, drift)
        self.unit_warnings = merged(self.unit_warnings + warnings)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        started = stage_clock()
        yield
        elapsed = stage_clock() - started
        self.stage_seconds[stage] = self.stage_seconds.get(stage, 0.0) + elapsed
