"""Matches the rows of a table with periods to problems: one for each group and stretch."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._calendar.stretches import Stretch
from nnmint_dask._errors import SeriesFault, counted
from nnmint_dask._hierarchy.product import ProductStructure
from nnmint_dask._options import TableOptions
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import describe_series
from nnmint_dask._tables.checks import duplicates_fault
from nnmint_dask._tables.columns import numbers_of
from nnmint_dask._tables.identity.index import Index, first_rows, signatures
from nnmint_dask._tables.identity.labels import describe_cells, hash_rows
from nnmint_dask._tables.identity.row_sets import RowSets, split_rows
from nnmint_dask._tables.layouts.catalog import Catalog, Outline
from nnmint_dask._tables.layouts.choice import layout_of
from nnmint_dask._tables.match import Horizons, ProblemTable, varying_remedy
from nnmint_dask._tables.periods import (
    GroupPeriods,
    check_calendar,
    group_periods,
    number_problems,
    of_one_draw,
)
from nnmint_dask._tables.stretch_rows import StretchRows, require_small_grid, timeline_of

_MANY_SERIES = 10_000  # for fewer, a layout of their own costs more than it saves


@dataclass(frozen=True)
class Stretches(Horizons):
    """Stretches of one group with the same series and shape. `catalog` has no axis of time.

    `rows` are in the order of `product`. A hidden cell has the row that it takes its share of.
    """

    product: ProductStructure
    arranged: StretchRows  # the first problem
    hidden: Integers  # places in `product`
    shares: Floats  # by hidden cell

    @property
    def structure(self) -> ProductStructure:
        return self.product

    @property
    def outline(self) -> Outline:
        return replace(self.catalog.outline, has_aggregates=self.product.n_aggregates > 0)

    @property
    def series_rows(self) -> Integers:
        return self.arranged.any_rows()

    def identities(self) -> Integers:
        return self.by_layer(self.catalog.identities, np.uint64(0x9E3779B97F4A7C15))

    def by_layer(self, of_series: Integers, stride: np.integer) -> Integers:
        """Return each row's entry of `of_series`, plus `stride` times its period or piece."""
        product, n_periods = self.product, len(self.product.sums)
        layers = np.arange(n_periods + len(product.cells), dtype=of_series.dtype)[:, None] * stride
        cells = layers[n_periods:] + of_series[product.series.n_aggregates :]
        return np.append(product.of_sums(layers[:n_periods] + of_series), product.of_cells(cells))

    def take(self, column: Any, rows: Integers) -> Any:
        values = column.take(rows)
        values[..., self.hidden] *= self.shares if values.dtype != bool else False
        return values

    @cached_property
    def is_shown(self) -> Flags | None:
        shown = np.ones(self.product.n_series, bool)
        shown[self.hidden] = False
        return shown if len(self.hidden) else None


class StretchTable(ProblemTable):
    """Its `problems` are stretches, or their draws. `periods` splits them further, by period."""

    _is_whole = True  # whether it has every series of its problems

    def _group_periods(self) -> list[GroupPeriods]:
        return group_periods(self.periods.examples, self.periods.sizes, self.options)

    def _split(self) -> None:
        super()._split()
        self.periods, axes = self.problems, self.axes
        examples = self.periods.examples
        self._groups = self._group_periods()
        self._group_of = np.empty(len(examples), np.int32)  # by period, as are the next two
        self._period_of: list[Any] = [None] * len(examples)
        stretch_of = number_problems(self._groups)
        self._stretches: dict[int, Stretch] = {}
        for number, group in enumerate(self._groups):
            self._group_of[group.rows] = number
            for row, period in zip(group.rows.tolist(), group.periods, strict=False):
                self._period_of[row] = period
            self._stretches.update(enumerate(group.stretches, int(stretch_of[group.rows].min())))

        by_stretch = np.column_stack([stretch_of, stretch_of]).astype(np.uint64)
        problem_of = Index().add(hash_rows(examples, axes.sample) + by_stretch)
        order = np.argsort(problem_of, kind="stable")
        start = np.searchsorted(problem_of[order], np.arange(problem_of.max(initial=-1) + 2))
        self._periods_of, own = np.split(order, start[1:-1]), order[start[:-1]]
        self._stretch_of = stretch_of[own]
        # One period names a stretch in all its draws, whatever the order of the rows.
        by_name = np.argsort(hash_rows(examples, axes.problem, time=axes.time)[:, 0])
        names = examples.take(by_name[first_rows(stretch_of[by_name], len(own))[self._stretch_of]])
        for column in axes.sample:
            place = names.schema.get_field_index(column)
            names = names.set_column(place, names.field(place), examples[column].take(own))
        rows = np.concatenate([self.periods[k] for k in order.tolist()])
        ends = np.append(0, np.cumsum(self.periods.sizes[order]))[start]
        self.problems = RowSets(self.periods.hashes[own], ends, rows, names)

    def check_calendars(self, problems: Integers) -> None:
        group, examples = self._group(problems), self.periods.examples
        if error := check_calendar(group, examples, self._series, self.options):
            raise error

    def identities(self, problems: Integers) -> Hashes:
        return self.periods.hashes[self._group(problems).rows]

    def stretch_rows(self, problems: Integers) -> Iterator[tuple[int, StretchRows]]:
        """Check a group's problems, and yield each with its rows, in order of time."""
        if fault := self._group(problems).fault:
            raise fault.worded(self.describe_group(problems), str)
        first = None
        for problem in problems[np.argsort(self._stretch_of[problems], kind="stable")].tolist():
            arranged = self._arrange(problem)
            first = first or (problem, arranged)
            if arranged.catalog is not first[1].catalog and not self.options.allow_varying:
                self._check_same_bottom(first, (problem, arranged))
            yield problem, arranged

    def horizons(self, problems: Integers) -> Iterator[Stretches]:
        alike: dict[bytes, tuple[Stretches, list[int], list[Integers]]] = {}
        signed: dict[int, bytes] = {}  # by stretch
        for problem, arranged in self.stretch_rows(problems):
            signature = self._signature(problem, arranged)
            if signed.setdefault(int(self._stretch_of[problem]), signature) != signature:
                raise SeriesFault(
                    "A draw has other rows, or other null forecasts, than the first",
                    "Every draw needs a row for each series and period.",
                ).worded(self.describe_problem(problem), str)
            if signature not in alike:
                alike[signature] = self._flattened(problem, arranged, signature), [], []
            shared, members, rows = alike[signature]
            members.append(problem)
            rows.append(_rows_of(shared.product, arranged))
        for signature in list(alike):
            shared, members, rows = alike.pop(signature)
            flat = np.stack(rows) if len(rows) > 1 else rows.pop()[None]
            shared = replace(shared, problems=np.array(members), rows=flat)
            self._check_childless(shared)
            yield shared

    def check_same_series(self, problems: Integers, remedy: str = "") -> None:
        for _ in self.stretch_rows(problems):
            pass

    def start_labels(self) -> list[str]:
        stretches = map(self._stretches.get, self._stretch_of.tolist())
        return [stretch.cuts[0].isoformat() if stretch else "" for stretch in stretches]

    def series_signature(self, horizons: Horizons) -> bytes:
        return _bottom_signature(horizons.catalog)

    def describe_problem(self, problem: int) -> str:
        examples, stretch = self.problems.examples, self._stretches[self._stretch_of[problem]]
        group, draw = (
            describe_cells(examples, problem, c, "/") for c in (self.axes.group, self.axes.sample)
        )
        return "/".join(filter(None, (group, f"{self.axes.time}={stretch}", draw)))

    def describe_series(self, row: int) -> str:
        when = describe_cells(self.table, row, [*self.axes.period, self.axes.time])
        return (
            f"{describe_series(self.table, row, self.axes)} ({when})" if self.axes.series else when
        )

    def _group(self, problems: Integers) -> Any:
        return self._groups[self._group_of[self._periods_of[problems[0]][0]]]

    @cached_property
    def _series(self) -> Integers:
        return of_one_draw(self.periods.examples, self.periods.sizes, self.axes)

    @cached_property
    def _forecasts(self) -> list[Floats]:
        return [numbers_of(self.table[value]) for value in self.options.value]

    def _arrange(self, problem: int) -> StretchRows:
        stretch, members = self._stretches[self._stretch_of[problem]], self._periods_of[problem]
        distinct = {self.signatures[k].tobytes(): k for k in members.tolist()}
        key = self._catalog_key(b"".join(sorted(distinct))), "union"
        catalog = self._catalogs.get(key, lambda: self._union(list(distinct.values()), problem))
        try:
            require_small_grid(stretch, catalog.structure.n_series)
            rows = np.full((len(stretch.periods), catalog.structure.n_series), -1, np.int32)
            place = {period: k for k, period in enumerate(stretch.periods)}
            for k in members.tolist():
                own, layer = self.periods[k], rows[place[self._period_of[k]]]
                before = layer[layer >= 0]
                layer[catalog.index.find(self.hashes.take(own, axis=0))] = own
                if np.count_nonzero(layer >= 0) < len(before) + len(own):
                    self._refuse_duplicates(np.append(before, own), k)
            forecasts = self._forecasts if self.options.partial == "prorate" else ()
            return StretchRows.of(stretch, catalog, rows, forecasts, self.options, self._is_whole)
        except SeriesFault as fault:  # which says when
            name = partial(describe_series, self.table, axes=self.axes)
            if fault.remedy == varying_remedy():
                lost = np.asarray(fault.series)
                fault.remedy = self.respelling(lost, self.problems[problem]) or fault.remedy
            fault.series = fault.series if self.axes.series else ()
            raise fault.worded(self.describe_group(np.array([problem])), name) from None

    def _union(self, periods: list[int], problem: int) -> Catalog:
        """Return the catalog of the series that have a row in any of these periods."""
        rows, index = np.concatenate([self.periods[k] for k in periods]), Index()
        rows = rows[first_rows(index.add(self.hashes.take(rows, axis=0)), len(index))]
        first, end, options = int(rows.min()), int(rows.max()) + 1, self.options
        if _MANY_SERIES < end - first <= 2 * len(rows):  # then the other periods need no ranks
            table, hashes = self.table[first:end], self.hashes[first:end]
            layout = layout_of(table, options, hashes, self.hierarchy)
        else:
            first, layout = 0, self.layout
        try:
            return layout.catalog_over_time(rows - first, options.childless, options.allow_varying)
        except SeriesFault as fault:
            fault.series = np.asarray(fault.series, np.int64) + first
            raise self.worded(fault, self.describe_problem(problem)) from None

    def _refuse_duplicates(self, rows: Integers, period: int) -> None:
        fault = duplicates_fault(self.table, rows, Index().add(self.hashes[rows]), self.options)
        assert fault is not None
        if len(split_rows(self.table.take(rows), self.axes.problem, self.axes.time)) > 1:
            fault.remedy = f"The {self._period_of[period]} is written in two ways. Keep one row."
        fault.what += f" for the {self._period_of[period]}"
        raise fault

    def _check_same_bottom(self, *pair: tuple[int, StretchRows]) -> None:
        if len({_bottom_signature(arranged.catalog) for _, arranged in pair}) == 1:
            return
        for (having, one), (lacking, other) in (pair, pair[::-1]):
            first, known = one.catalog.structure.n_aggregates, other.catalog
            found = known.index.find(one.catalog.index.keys[first:])
            if len(lost := one.any_rows()[first:][found < known.structure.n_aggregates]):
                raise SeriesFault(
                    f"{counted(len(lost), 'bottom series', 'bottom series')} of "
                    f"{self.describe_problem(having)} {'has' if len(lost) == 1 else 'have'} no row",
                    self.respelling(lost, other.any_rows()) or varying_remedy(),
                    lost,
                ).worded(
                    self.describe_problem(lacking),
                    lambda row: describe_series(self.table, row, self.axes),
                )

    def _signature(self, problem: int, arranged: StretchRows) -> bytes:
        digest = hashlib.sha256(arranged.stretch.shape)
        members = sorted(self._periods_of[problem].tolist(), key=self._period_of.__getitem__)
        by_period: dict[Any, Hashes] = {}
        for k in members:
            by_period[self._period_of[k]] = (
                by_period.get(self._period_of[k], 0) + self.signatures[k]
            )
        digest.update(np.array(list(by_period.values())).tobytes())
        if self.options.partial == "prorate":
            digest.update(arranged.source[arranged.is_hidden()].tobytes())
        return digest.digest()

    def _flattened(self, problem: int, arranged: StretchRows, signature: bytes) -> Stretches:
        stretch, catalog, source = arranged.stretch, arranged.catalog, arranged.source
        try:
            product = self._catalogs.get(
                (self._catalog_key(signature), "product"),
                lambda: ProductStructure(
                    catalog.structure, timeline_of(stretch), arranged.is_sum(), source >= 0
                ),
            )
        except SeriesFault as fault:
            raise self.worded(fault, self.describe_problem(problem)) from None
        is_hidden, seconds = arranged.is_hidden(), stretch.seconds
        piece, period = np.nonzero(is_hidden)[0], source[is_hidden]
        shares = np.diff(seconds)[piece] / (seconds[stretch.end] - seconds[stretch.first])[period]
        hidden = product.n_aggregates + np.flatnonzero(product.of_cells(is_hidden))
        none = np.empty(0, np.uint32)
        return Stretches(catalog, signature, none, none, product, arranged, hidden, shares)

    def _check_childless(self, shared: Stretches) -> None:
        if self.options.childless != "zero" and not shared.product.sizes.all():
            empty = np.flatnonzero(shared.product.sizes == 0)
            fault = SeriesFault(
                f"{counted(len(empty), 'aggregate has', 'aggregates have')} nothing beneath",
                f"Add the bottom series, or pass {spell('childless', 'zero')} to give such rows 0.",
                empty,
            )
            raise self.worded(fault, self.describe_group(shared.problems), shared.rows[0])


def _rows_of(product: ProductStructure, arranged: StretchRows) -> Integers:
    bottom = arranged.rows[:, product.series.n_aggregates :]
    cells = np.take_along_axis(bottom, arranged.source, axis=0)
    return np.concatenate([product.of_sums(arranged.rows), product.of_cells(cells)]).view(np.uint32)


def _bottom_signature(catalog: Catalog) -> bytes:
    first, end = catalog.structure.n_aggregates, catalog.structure.n_series
    start, rows = np.array([0, end - first], np.uint32), np.arange(first, end, dtype=np.uint32)
    return signatures(catalog.index.keys, start, rows).tobytes()


def split_table(table: pa.Table, options: TableOptions, *companions: Any) -> ProblemTable:
    """The arguments are those of `ProblemTable`."""
    return (StretchTable if options.period else ProblemTable)(table, options, *companions)
