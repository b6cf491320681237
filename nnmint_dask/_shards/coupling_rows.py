"""The rows that sum over the key, which couple the shards, and their coarse hierarchy.

The client holds both. That hierarchy's other series are the classes of the shards' series.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._calendar.overlaps import Overlap
from nnmint_dask._errors import NnmintError, SeriesFault
from nnmint_dask._hierarchy.product import ProductStructure
from nnmint_dask._options import TableOptions
from nnmint_dask._shards.match import key_patterns, key_texts, keys_of, periods_of_rows
from nnmint_dask._shards.stored import class_grid, is_bounded_below
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.coupled.coupling import Coarse
from nnmint_dask._solvers.methods import prepare_bases
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import describe_series, is_undated, series_identities
from nnmint_dask._tables.checks import duplicates_fault, undated_fault
from nnmint_dask._tables.columns import bounds_of, numbers_of
from nnmint_dask._tables.identity.index import Index, first_rows, signatures
from nnmint_dask._tables.identity.labels import describe_cells
from nnmint_dask._tables.layouts.keys import KeyLayout, childless_fault
from nnmint_dask._tables.layouts.misspelling import respelling, subtotal_remedy
from nnmint_dask._tables.layouts.series_index import Outline
from nnmint_dask._tables.periods import timeline_of, uncovered_fault
from nnmint_dask._weights.interval import interval_variances, warn_of_missing


class CouplingRows:
    """Those of the problem called `name`. With periods, `calendar` has a row of each."""

    def __init__(
        self, table: pa.Table, name: str, calendar: pa.Table | None, options: TableOptions
    ) -> None:
        self.options, self.name, axes = options, name, options.axes
        self.table = table = table.combine_chunks()
        self.hashes, self.patterns = series_identities(table, axes), key_patterns(table, axes)
        self.keys = tuple(keys_of(int(np.bitwise_or.reduce(self.patterns)), axes))
        self.series = (index := Index()).add(self.hashes)  # of each row
        self.series_rows = first_rows(self.series, len(index))
        self.overlap: Overlap | None = None
        self.period: Integers = np.zeros(len(table), np.int64)  # of each row, among the problem's
        if calendar is not None:
            self.overlap, self.period = periods_of_rows(table, calendar, options)
        if len(table):
            self._check()

    def _check(self) -> None:
        table, rows, axes = self.table, np.arange(len(self.table)), self.options.axes
        if is_undated(table.slice(0, 1), axes)[0]:
            raise self.worded(undated_fault(len(rows), axes, rows))
        numbers = Index().add(self.hashes + self.period.astype(np.uint64)[:, None])
        if fault := duplicates_fault(table, rows, numbers, self.options):
            raise self.worded(fault)

    @property
    def signature(self) -> str:
        """Of what all problems of the group must have in common. With periods, that is nothing."""
        rows = np.arange(0 if self.overlap else len(self.table), dtype=np.uint32)
        return signatures(self.hashes, np.array([0, len(rows)], np.uint32), rows).tobytes().hex()

    @property
    def outline(self) -> Outline:
        if not len(self.table):
            return Outline()
        marks = KeyLayout(self.table, self.options.axes, self.hashes).outline("error").marks
        return Outline(has_aggregates=True, marks=marks)

    def given(self, model: int) -> tuple[Floats, Bounds]:
        """Return a value column's forecasts and bounds. A `SeriesFault` names rows."""
        options = self.options
        bounds = bounds_of(self.table, options).map(np.array)
        base = np.array(numbers_of(self.table[options.value[model]]))
        prepare_bases(base[None], len(base), options, bounds[None].fixed)
        return base, replace(bounds, nonnegative=is_bounded_below(options))

    def intervals(self, model: int, base: Floats) -> Floats:
        """Return the variances of a value column's base intervals."""
        columns = self.options.base_quantile_columns(self.options.value[model])
        quantiles = {p: numbers_of(self.table[name]) for name, p in columns.items()}
        warn_of_missing(variances := interval_variances(base, quantiles), base, self.describe)
        return variances

    def describe(self, row: int) -> str:
        return describe_in_problem(self.table, row, self.options)

    def describe_series(self, series: int) -> str:
        return describe_series(self.table, self.series_rows[series], self.options.axes)

    def worded(self, fault: SeriesFault) -> NnmintError:
        return fault.worded(self.name, self.describe)


def describe_in_problem(table: pa.Table, row: int, options: TableOptions) -> str:
    """Name a row's series and, with periods, its period."""
    axes = options.axes
    when = f" ({describe_cells(table, row, [*axes.period, axes.time])})" if axes.period else ""
    return describe_series(table, row, axes) + when


MAX_CLASSES = 10_000_000  # with periods, times the periods or intervals

# The coarse hierarchy has two more keys. Every class sets the first, and bottom classes both.
_CLASS, _BOTTOM = "\0class", "\0bottom"


@dataclass(frozen=True)
class ShardClasses:
    identities: Hashes
    patterns: Integers
    labels: dict[str, pa.Array]  # by coupled key
    has_aggregates: Flags  # periods × classes
    has_bottom: Flags  # intervals × classes


class ClassRegister:
    """Numbers the classes of all shards, and then builds the coarse hierarchy."""

    def __init__(self, rows: CouplingRows) -> None:
        self._rows, self._index, overlap = rows, Index(), rows.overlap
        self._layers = (len(overlap.periods), overlap.n_intervals) if overlap else (1, 1)
        self._patterns: list[Integers] = [np.empty(0, np.int64)]
        self._labels = {key: [pa.array([], pa.large_string())] for key in rows.keys}
        self._present: list[Flags] = [np.zeros((count, 0), bool) for count in self._layers]

    def __len__(self) -> int:
        return len(self._index)

    def add(self, classes: ShardClasses) -> Integers:
        """Return the number of each of a shard's classes."""
        known, numbers = len(self), self._index.add(classes.identities)
        if len(self) * max(self._layers) > MAX_CLASSES:
            raise self._rows.worded(
                SeriesFault(
                    f"The coupling rows tell over {MAX_CLASSES:,} classes of series apart, which "
                    "is the limit,",
                    f"Name a key with more values as {spell('shard_by')}.",
                )
            )
        if len(new := np.flatnonzero(numbers >= known)):
            self._patterns.append(classes.patterns[new])
            for key, labels in self._labels.items():
                labels.append(classes.labels[key].take(new))
        for k, own in enumerate((classes.has_aggregates, classes.has_bottom)):
            if (room := self._present[k].shape[1]) < len(self):
                self._present[k] = np.pad(self._present[k], ((0, 0), (0, 2 * len(self) - room)))
            self._present[k][:, numbers] |= own
        return numbers

    def coarse(self) -> "CoarseHierarchy":
        present = (own[:, : len(self)] for own in self._present)
        labels = {key: pa.concat_arrays(own) for key, own in self._labels.items()}
        return CoarseHierarchy(self._rows, labels, np.concatenate(self._patterns), *present)


class CoarseHierarchy:
    """`of_series` has no axis of time, and `of_rows` has. Without periods they are alike."""

    def __init__(
        self,
        rows: CouplingRows,
        labels: dict[str, pa.Array],
        patterns: Integers,
        has_aggregates: Flags,
        has_bottom: Flags,
    ) -> None:
        self._rows, options, count = rows, rows.options, len(rows.series_rows)
        is_bottom = patterns == (1 << len(options.keys)) - 1
        own = key_texts(rows.table.select(rows.keys).take(rows.series_rows), rows.keys)
        columns = {key: pa.concat_arrays([own[key], labels[key]]) for key in rows.keys}
        for key, is_set in ((_CLASS, np.ones(len(patterns), bool)), (_BOTTOM, is_bottom)):
            is_null = np.append(np.ones(count, bool), ~is_set)
            columns[key] = pa.array([key]).take(pa.array(0 * is_null, mask=is_null))
        self._table, axes = pa.table(columns), replace(options.axes, series=tuple(columns))
        hashes, index = series_identities(self._table, axes), Index()
        distinct = first_rows(index.add(hashes), len(index)).astype(np.uint32)
        try:
            series_index = KeyLayout(self._table, axes, hashes).series_index(distinct, "zero", True)
        except SeriesFault as fault:
            raise rows.worded(SeriesFault(fault.what, fault.remedy)) from None
        self.warnings = series_index.warnings  # on the keys that the coupling rows set
        series, self._places = (
            series_index.structure,
            series_index.index.find(hashes).astype(np.int64),
        )
        of_rows, of_classes = np.split(self._places, [count])
        class_of = np.zeros(series.n_series, np.int64)
        class_of[of_classes] = np.arange(len(patterns))
        aggregates = np.where(is_bottom, -1, of_classes)
        bottom = class_of[series.n_aggregates :]
        self.of_series = Coarse(series, of_rows, aggregates, bottom, len(patterns))
        self.of_rows = self.of_series._replace(rows=of_rows[rows.series])
        self._series_of = np.arange(series.n_series)
        if rows.overlap:
            self._add_time(rows.overlap, of_classes, class_of, has_aggregates, has_bottom)
        empty = np.flatnonzero(self.of_rows.structure.sizes[self.of_rows.rows] == 0)
        if len(empty) and options.childless != "zero":
            misspelt = respelling(self._table, rows.keys, rows.series[empty], distinct)
            remedy = subtotal_remedy(rows.table, rows.keys, empty) or misspelt
            raise rows.worded(childless_fault(empty, remedy))

    def _add_time(
        self,
        overlap: Overlap,
        of_classes: Integers,
        class_of: Integers,
        has_aggregates: Flags,
        has_bottom: Flags,
    ) -> None:
        rows, series, own = self._rows, self.of_series.structure, self.of_rows.rows
        for interval in np.flatnonzero(~has_bottom.any(axis=1))[:1].tolist():
            raise rows.worded(uncovered_fault(overlap, interval))
        sums = np.zeros((len(overlap.periods), series.n_series), bool)
        periods, classes = np.nonzero(has_aggregates)
        sums[rows.period, own] = sums[periods, of_classes[classes]] = True
        cells = np.ascontiguousarray(has_bottom[:, class_of[series.n_aggregates :]])
        product = ProductStructure(series, timeline_of(overlap), sums, cells)
        place = product.on_grid(np.arange(product.n_aggregates), -1)
        aggregates = np.where(has_aggregates, place[:, of_classes], -1).ravel()
        grid = class_grid(product, class_of, len(of_classes))
        self.of_rows = Coarse(
            product, place[rows.period, own], aggregates, grid.of_bottom, grid.n_bottom_classes
        )
        self._series_of = np.append(
            product.of_sums(self._series_of),
            product.of_cells(self._series_of[series.n_aggregates :]),
        )

    def describe(self, node: int) -> str:
        """Name a series of `of_rows`: a coupling row, or a class."""
        for row in np.flatnonzero(self.of_rows.rows == node).tolist():
            return self._rows.describe(row)
        row = int(np.argmax(self._places == self._series_of[node]))
        within = describe_cells(self._table, row, self._rows.keys)
        return "the bottom series" + f" of {within}" * bool(within) + ", in all"
