"""The table of overrides, checked, and what each makes of a reconciled forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Floats, Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._calendar.periods import kind_named
from nnmint_dask._errors import InputError
from nnmint_dask._tables.axes import describe_row, series_identities
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import encoded, hash_rows
from nnmint_dask._tables.identity.text import as_text

CHANGES = ("set", "add", "percent")
MAX_OVERRIDES = 1_000_000
OVERRIDE_BYTES = 600  # of memory, for each

_LISTED_LINES = 20


@dataclass(frozen=True, eq=False)
class Overrides:
    """Each array has an entry for each override."""

    name: str  # of the file, for messages
    axes: Axes
    labels: pa.Table  # as text: every column of `axes.row`, and null where it is empty or absent
    change: Integers  # a place in CHANGES
    amount: Floats
    lines: pa.Array  # such as "line 5"
    notes: pa.Array  # the other columns
    absent: Sequence[str] = ()  # the columns of `labels` that the file lacks
    first_notes: Mapping[str, str] = field(default_factory=dict)  # each other column's first value

    def __post_init__(self) -> None:
        for second in np.flatnonzero(self.index.find(self._identities) != np.arange(len(self)))[:1]:
            first = self.index.find(self._identities[[second]])[0]
            raise self.repeated(first, second, describe_row(self.labels, second, self.axes))

    def __len__(self) -> int:
        return len(self.amount)

    @property
    def nbytes(self) -> int:
        return len(self) * OVERRIDE_BYTES

    @cached_property
    def series(self) -> Index:
        """The identities of the series, as the overrides write them."""
        return Index.of(self._of_series)

    @cached_property
    def index(self) -> Index:
        """Finds an override by the identity of its series, plus that of its scope."""
        return Index.of(self._identities)

    @cached_property
    def _identities(self) -> Hashes:
        return self._of_series + scope_identities(self.labels, self.axes.problem, self.axes)

    @cached_property
    def _of_series(self) -> Hashes:
        return series_identities(self.labels, self.axes)

    @cached_property
    def scopes(self) -> list[list[str]]:
        """Each choice of group, time and period columns that some override sets."""
        return self._filled(self.axes.problem, ())

    @cached_property
    def key_sets(self) -> list[list[str]]:
        """Each choice of keys that some override sets."""
        return self._filled(self.axes.series, self.axes.total_labels)

    def _filled(self, columns: Sequence[str], null_labels: tuple[str, ...]) -> list[list[str]]:
        patterns = np.zeros(len(self), np.int64)
        for k, column in enumerate(columns):
            patterns |= hash_rows(self.labels, [column], null_labels).any(axis=1) * (1 << k)
        return [[c for k, c in enumerate(columns) if p >> k & 1] for p in np.unique(patterns)]

    def targets(self, numbers: Integers, forecasts: Floats) -> Floats:
        """Return what these overrides make of their rows' reconciled forecasts."""
        amount = self.amount[numbers]
        with np.errstate(over="ignore"):
            made = amount, forecasts + amount, forecasts * (100 + amount) / 100
        return np.choose(self.change[numbers], made)

    def texts(self, numbers: Integers) -> tuple[pa.Array, pa.Array, pa.Array]:
        """Return what the output says of these: their change, such as "add -5", line and note."""
        changes = pa.array(CHANGES).take(self.change[numbers])
        changes = pc.binary_join_element_wise(changes, as_text(pa.array(self.amount[numbers])), " ")
        return changes, self.lines.take(numbers), self.notes.take(numbers)

    def where(self, *numbers: int) -> str:
        """Return, say, 'plan.csv, line 2 and line 5'."""
        lines = [self.lines[int(number)].as_py() for number in numbers[:_LISTED_LINES]]
        if len(numbers) > _LISTED_LINES:
            lines.append(f"{len(numbers) - _LISTED_LINES:,} more")
        return f"{self.name}, {' and '.join(filter(None, (', '.join(lines[:-1]), lines[-1])))}"

    def repeated(self, one: int, other: int, row: str) -> InputError:
        return InputError(
            f"{self.where(*sorted((one, other)))}: both override {row or 'the total'}.\n"
            "Keep one override for each series and time. An empty group, time or period stands "
            "for all of them."
        )


def scope_identities(table: pa.Table, columns: Sequence[str], axes: Axes) -> Hashes:
    """Return the identities of these group, time and period columns. '7 days' is a week."""
    table = table.select(columns)
    for name in set(axes.period) & set(columns):
        coded = encoded(table[name].combine_chunks())
        kinds = [t and str(kind_named(t) or t) for t in as_text(coded.dictionary).to_pylist()]
        named = pa.array(kinds, pa.string()).take(coded.indices)
        table = table.set_column(table.column_names.index(name), name, named)
    return hash_rows(table, columns, time=axes.time)
