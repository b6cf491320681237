"""Matches a table's rows to hierarchies, and refuses rows that fit none.

A problem is some periods of one group that overlap. Without a period column, each time is a problem
of one period, whose structure is that of its series.
"""

import hashlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._calendar.labels import label_order
from nnmint_dask._calendar.overlaps import Overlap
from nnmint_dask._errors import InputError, NnmintError, SeriesFault, counted
from nnmint_dask._hierarchy.graph import group_by
from nnmint_dask._hierarchy.product import Cells
from nnmint_dask._hierarchy.structure import MAX_SERIES, Structure
from nnmint_dask._options import TableOptions
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import (
    describe_draw,
    describe_group,
    describe_series,
    is_undated,
    problem_identities,
    series_identities,
    split_draws,
    split_groups,
    split_problems,
    split_times,
    time_labels,
)
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.checks import duplicates_fault, undated_fault, varying_remedy
from nnmint_dask._tables.columns import numbers_of
from nnmint_dask._tables.identity.index import Index, first_rows, signatures
from nnmint_dask._tables.identity.labels import describe_cells, hash_rows
from nnmint_dask._tables.identity.row_sets import RowSets
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.choice import layout_of
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.layouts.keys import childless_fault
from nnmint_dask._tables.layouts.layout import DuplicateRows, Layout
from nnmint_dask._tables.layouts.misspelling import respelling
from nnmint_dask._tables.layouts.series_index import Outline, SeriesIndex
from nnmint_dask._tables.periods import Calendars, OverlapRows, require_small_grid

_MANY_SERIES = 10_000  # for fewer, a layout of their own costs more than it saves


@dataclass(frozen=True)
class Horizons:
    """Problems of one group that have the same series and periods, and are solved together."""

    series_index: SeriesIndex  # which has no axis of time
    signature: bytes  # identifies the structure
    problems: Integers
    # Problems × the structure's series: the table's rows. A hidden cell has the one that it shares.
    rows: Integers
    cells: Cells | None = None  # of the first problem, if the table has a period column

    @property
    def structure(self) -> Structure:
        return self.cells.product if self.cells else self.series_index.structure

    @property
    def outline(self) -> Outline:
        return replace(self.series_index.outline, has_aggregates=self.structure.n_aggregates > 0)

    @property
    def series_rows(self) -> Integers:
        """A row of each of the indexed series."""
        return self.cells.rows.max(axis=0) if self.cells else self.rows[0]

    @property
    def is_shown(self) -> Flags | None:
        """Which of the structure's series have rows of their own, if not all do."""
        return self.cells.is_shown if self.cells else None

    def take(self, column: Floats, rows: Integers) -> Floats:
        """Return a column's numbers for `rows`, which are some problems' own."""
        values = column.take(rows)
        if self.cells:
            values[..., self.cells.hidden] *= self.cells.shares
        return values

    def take_bounds(self, columns: Bounds, rows: Integers) -> Bounds:
        """Series that have no rows of their own have the default bounds."""

        def take(column: Any) -> Any:
            values = column.take(rows)
            if self.cells:
                values[..., self.cells.hidden] = False if values.dtype == bool else np.nan
            return values

        return columns.map(take)


class ProblemTable:
    """A table, split into its problems. `hierarchy` goes with ids, and `token` names its content.

    Methods take problems by their numbers in `problems`. Where rows are draws, each draw counts
    as a problem here, and `by_time` brings them together. If the rows are only some series of a
    problem, `calendar` has the group, time and period of each of that problem's periods.
    """

    def __init__(
        self,
        table: pa.Table,
        options: TableOptions,
        indexes: Cache,
        hierarchy: IdHierarchy | None = None,
        token: str = "",
        calendar: pa.Table | None = None,
    ) -> None:
        self.table, self.options, self.axes = table, options, options.axes
        self._indexes, self.hierarchy, self._token = indexes, hierarchy, token
        self.problems = self._periods = split_draws(table, self.axes)
        self.hashes = series_identities(table, self.axes)
        # What identifies the series of each period, and the series and periods of each problem.
        self._of_periods = signatures(self.hashes, self._periods.start, self._periods.rows)
        self.signatures = self._of_periods
        self._is_undated = is_undated(self._periods.examples, self.axes)
        # Problem k has the periods `members[start[k]:start[k + 1]]`.
        self._start: Integers = np.arange(len(self._periods) + 1, dtype=np.uint32)
        self._members: Integers = self._start[:-1]
        self._is_whole = calendar is None
        if options.period:
            self._calendars = Calendars(
                self._periods.examples, self._periods.sizes, options, calendar
            )
            self._join_periods()

    def _join_periods(self) -> None:
        periods, examples, axes = self._periods, self._periods.examples, self.axes
        overlap_of = self._calendars.overlap_of[: len(periods)]
        problem_of = Index().add(
            hash_rows(examples, axes.sample) + overlap_of.astype(np.uint64)[:, None]
        )
        count = int(problem_of.max(initial=-1)) + 1
        start, order = group_by(problem_of.view(np.uint32), self._members, count)
        self._start, self._members, own = start, order, order[start[:-1]]
        self._overlap_of = overlap_of[own]
        # One period names an overlap in all its draws, whatever the order of the rows.
        by_name = np.argsort(problem_identities(examples, axes)[:, 0])
        names = examples.take(by_name[first_rows(overlap_of[by_name], count)[self._overlap_of]])
        for column in axes.sample:
            place = names.schema.get_field_index(column)
            names = names.set_column(place, names.field(place), examples[column].take(own))
        ends = np.append(0, np.cumsum(periods.sizes[order]))[start]
        self.problems = RowSets(periods.hashes[own], ends, periods.rows_of(order), names)
        self.signatures = np.array([self._signature(problem) for problem in range(count)])

    def _signature(self, problem: int) -> Hashes:
        members, overlap = self._periods_of(problem), self._overlap(problem)
        layers = self._calendars.layer[members]
        signed = np.zeros((layers.max() + 1, 2), np.uint64)
        np.add.at(signed, layers, self._of_periods[members])  # a period may be written in two ways
        digest = hashlib.sha256((overlap.shape if overlap else b"") + signed.tobytes()).digest()
        return np.frombuffer(digest, np.uint64, 2)

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.table, self.options, self.hashes, self.hierarchy)

    def groups(self) -> Iterator[tuple[Hashes, Integers]]:
        """Yield each group's identity, and its problems."""
        groups = split_groups(self.problems.examples, self.axes)
        return ((identity, groups[k]) for k, identity in enumerate(groups.hashes))

    def horizons(self, problems: Integers) -> Iterator[Horizons]:
        """Check a group's problems, and yield them, together where they have the same structure."""
        for alike, series_index in self._checked(problems):
            signature = self.signatures[alike[0]].tobytes()
            if self.options.period:
                yield from self._over_time(alike, series_index, signature)
            else:
                layers = np.arange(len(alike), dtype=np.int32)
                rows = series_index.arrange(self.hashes, self._periods, alike, layers, len(alike))
                yield Horizons(series_index, signature, alike, rows)

    def overlap_rows(self, problems: Integers) -> Iterator[tuple[int, OverlapRows]]:
        """Check a group's problems, and yield each with its rows by period, in order of time."""
        indexes = {k: own for alike, own in self._checked(problems) for k in alike.tolist()}
        for problem in sorted(indexes, key=lambda k: (self._overlap_of[k], k)):
            yield problem, self._by_period(problem, indexes[problem])

    def by_time(self, problems: Integers) -> Iterator[Integers]:
        """Yield the places in `problems` of each time: one, or its draws in their labels' order."""
        if not self.axes.sample:
            yield from np.arange(len(problems))[:, None]
            return
        examples, (column,) = self.problems.examples.take(problems), self.axes.sample
        labels, times = as_text(examples[column].combine_chunks()), split_times(examples, self.axes)
        for place in np.flatnonzero(labels.is_null())[:1]:
            rows = self.problems[problems[place]]
            what = f"{counted(len(rows), 'row has', 'rows have')} no draw ('{column}')"
            fault = SeriesFault(what, "Give each row its draw, or drop it.", rows)
            raise self.worded(fault, self.describe_problem(int(problems[place])))
        for k in range(len(times)):
            yield times[k][label_order(labels.take(times[k]).to_pylist())]

    def check_same_series(self, problems: Integers, remedy: str = "") -> None:
        """Raise if the problems of a group differ in their `lasting_series`."""
        first, *others = (int(alike[0]) for alike in self._alike(problems))
        for other in others:
            if self.lasting_series(first) == self.lasting_series(other):
                continue
            rows = {problem: self._lasting_rows(problem) for problem in (first, other)}
            lacking, having = sorted(rows, key=lambda problem: len(rows[problem]))
            known = Index.of(self.hashes[rows[lacking]])
            lost = rows[having][known.find(self.hashes[rows[having]]) < 0]
            noun = "bottom series" if self.options.period else "series"
            raise SeriesFault(
                f"{counted(len(lost), noun, noun)} of {self.describe_problem(having)} "
                f"{'has' if len(lost) == 1 else 'have'} no row",
                remedy or self._respelling(lost, lacking) or varying_remedy(),
                lost,
            ).worded(self.describe_problem(lacking), self._name)

    def lasting_series(self, problem: int) -> bytes:
        """Identify the series that all problems of a group must have: with periods, the bottom."""
        if not self.options.period:
            return self.signatures[problem].tobytes()
        series_index = self._series_index(problem)
        bottom = np.arange(
            series_index.structure.n_aggregates, len(series_index.index), dtype=np.uint32
        )
        start = np.array([0, len(bottom)], np.uint32)
        return signatures(series_index.index.keys, start, bottom).tobytes()

    def check_calendar(self, problems: Integers) -> None:
        """Raise or warn of what only all the times of a group show. These must be all."""
        if self.options.period:
            self._calendars.check(self._calendars.group(self._periods_of(problems[0])[0]))

    def identities(self, problems: Integers) -> Hashes:
        """Return the `draw_identities` of a group's rows."""
        return self._periods.hashes[np.concatenate([self._periods_of(k) for k in problems])]

    def start_labels(self) -> list[str]:
        """Return the time at which each problem starts."""
        if not self.options.period:
            return time_labels(self.problems.examples, self.axes, keep_offsets=True)
        overlaps = map(self._overlap, range(len(self.problems)))
        return [overlap.cuts[0].isoformat() if overlap else "" for overlap in overlaps]

    def describe_series(self, row: int) -> str:
        if not self.options.period:
            return self._name(row)
        when = describe_cells(self.table, row, [*self.axes.period, self.axes.time])
        return f"{self._name(row)} ({when})" if self.axes.series else when

    def describe_group(self, problems: Integers) -> str:
        return describe_group(self.problems.examples, problems[0], self.axes)

    def describe_problem(self, problem: int) -> str:
        examples, axes = self.problems.examples, self.axes
        if not self.options.period:
            return describe_draw(examples, problem, axes)
        group, draw = (describe_cells(examples, problem, c, "/") for c in (axes.group, axes.sample))
        return "/".join(filter(None, (group, f"{axes.time}={self._overlap(problem)}", draw)))

    def worded(self, fault: SeriesFault, where: str, rows: Integers | None = None) -> NnmintError:
        """Word a fault whose series are places in `rows` or, without it, rows of the table."""
        return fault.worded(where, lambda i: self.describe_series(i if rows is None else rows[i]))

    def _name(self, row: int) -> str:
        return describe_series(self.table, row, self.axes)

    def _periods_of(self, problem: int) -> Integers:
        return self._members[self._start[problem] : self._start[problem + 1]]

    def _overlap(self, problem: int) -> Overlap | None:
        """Return None if the group's periods have a fault."""
        return self._calendars.overlaps.get(self._overlap_of[problem])

    def _respelling(self, faulty: Integers, problem: int) -> str:
        return respelling(self.table, self.axes.series, faulty, self.problems[problem])

    def _alike(self, problems: Integers) -> list[Integers]:
        signed = self.signatures[problems]
        if (signed == signed[0]).all():
            return [problems]
        kinds = Index().add(signed)
        return [problems[kinds == kind] for kind in range(kinds.max() + 1)]

    def _checked(self, problems: Integers) -> Iterator[tuple[Integers, SeriesIndex]]:
        """Yield a group's problems that have the same rows, with their series index."""
        fault = None
        if self.options.period:
            fault = self._calendars.group(self._periods_of(problems[0])[0]).fault
            problems = problems[np.argsort(self._overlap_of[problems], kind="stable")]
        elif len(undated := problems[self._is_undated[problems]]):
            rows = self.problems[undated[0]]
            fault = undated_fault(len(rows), self.axes, rows)
        if fault:
            raise self.worded(fault, self.describe_group(problems))
        kinds = self._alike(problems)
        indexes: Any = (self._series_index(alike[0]) for alike in kinds)
        if len(kinds) > 1:
            # With periods the checks need them too, and the cache might drop them meanwhile.
            indexes = list(indexes) if self.options.period else indexes
            self._check_draws(problems, self.signatures[problems])
            if not self.options.allow_varying:
                self.check_same_series(problems)
        return zip(kinds, indexes, strict=True)

    def _check_draws(self, problems: Integers, signed: Hashes) -> None:
        """Raise if the draws of one time are not `signed` alike."""
        for places in self.by_time(problems) if self.axes.sample else ():
            for other in places[(signed[places] != signed[places[0]]).any(axis=1)][:1]:
                pair = problems[[places[0], other]]
                self.check_same_series(pair, "Every draw needs a row for each series.")
                for problem in pair.tolist():  # which names the row, if a cell lacks one
                    self._by_period(problem, self._series_index(problem))
                first, second = map(self.describe_problem, pair.tolist())
                raise InputError(
                    f"The draw {second} has other rows than {first}, or other null forecasts.\n"
                    "Every draw needs a row for each series and period."
                )

    def _lasting_rows(self, problem: int) -> Integers:
        if self.options.period:
            arranged = self._by_period(problem, series_index := self._series_index(problem))
            return arranged.any_rows()[series_index.structure.n_aggregates :]
        self._check_duplicates(problem)
        return self.problems[problem]

    def _check_duplicates(self, problem: int) -> None:
        if fault := self._duplicates_fault(self.problems[problem]):
            raise self.worded(fault, self.describe_problem(problem))

    def _duplicates_fault(self, rows: Integers) -> SeriesFault | None:
        return duplicates_fault(self.table, rows, Index().add(self.hashes[rows]), self.options)

    def _cache_key(self, *content: Hashable) -> Hashable:
        options = self.options
        matching = self.axes.series, options.period, options.childless, options.allow_varying
        return content, matching, self._token

    def _series_index(self, problem: int) -> SeriesIndex:
        """Return the index of the series that have a row in any of a problem's periods."""
        distinct = {self._of_periods[k].tobytes(): k for k in self._periods_of(problem).tolist()}
        build = partial(self._build_index, int(problem), np.array(list(distinct.values())))
        return self._indexes.get(self._cache_key(*sorted(distinct)), build)

    def _build_index(self, problem: int, periods: Integers) -> SeriesIndex:
        rows, options, first, layout = self._periods.rows_of(periods), self.options, 0, self.layout
        if options.period:
            index = Index()
            rows = rows[first_rows(index.add(self.hashes.take(rows, axis=0)), len(index))]
            least, end = int(rows.min()), int(rows.max()) + 1
            if _MANY_SERIES < end - least <= 2 * len(rows):  # then the other periods need no ranks
                table, hashes = self.table[least:end], self.hashes[least:end]
                layout = layout_of(table, options, hashes, self.hierarchy)
                first, rows = least, rows - least
        try:
            if len(rows) > MAX_SERIES:
                what = f"There are {len(rows):,} series, and the limit is {MAX_SERIES:,},"
                raise SeriesFault(what, f"Split the hierarchy with {spell('group')}.")
            return layout.series_index(rows, options.childless, options.allow_varying)
        except DuplicateRows:
            self._check_duplicates(problem)
            raise
        except SeriesFault as fault:
            fault.series = np.asarray(fault.series, np.int64) + first
            raise self.worded(fault, self.describe_problem(problem)) from None

    @cached_property
    def _forecasts(self) -> list[Floats]:
        return [numbers_of(self.table[value]) for value in self.options.value]

    def _by_period(self, problem: int, series_index: SeriesIndex) -> OverlapRows:
        overlap, members = self._overlap(problem), self._periods_of(problem)
        assert overlap is not None
        layers, count = self._calendars.layer[members], len(overlap.periods)
        try:
            require_small_grid(overlap, series_index.structure.n_series)
            rows = series_index.arrange(self.hashes, self._periods, members, layers, count)
            rows = rows.view(np.int32)
            if np.count_nonzero(rows >= 0) < len(self.problems[problem]):
                self._refuse_repeats(overlap, members, layers)
            forecasts = self._forecasts if self.options.partial == "prorate" else ()
            return OverlapRows.of(
                overlap, series_index, rows, forecasts, self.options, self._is_whole
            )
        except SeriesFault as fault:  # which says when
            if fault.remedy == varying_remedy():
                fault.remedy = self._respelling(np.asarray(fault.series), problem) or fault.remedy
            fault.series = fault.series if self.axes.series else ()
            raise fault.worded(self.describe_group(np.array([problem])), self._name) from None

    def _refuse_repeats(self, overlap: Overlap, members: Integers, layers: Integers) -> None:
        for layer in dict.fromkeys(layers.tolist()):
            rows, period = self._periods.rows_of(members[layers == layer]), overlap.periods[layer]
            if fault := self._duplicates_fault(rows):
                if len(split_problems(self.table.take(rows), self.axes)) > 1:
                    fault.remedy = f"The {period} is written in two ways. Keep one row."
                fault.what += f" for the {period}"
                raise fault

    def _over_time(
        self, problems: Integers, series_index: SeriesIndex, shape: bytes
    ) -> Iterator[Horizons]:
        """Problems with the same rows still differ if null forecasts make them prorate others."""
        alike: dict[bytes, tuple[Cells, list[Integers]]] = {}
        signed = np.empty((len(problems), 4), np.uint64)
        for place, problem in enumerate(problems.tolist()):
            arranged = self._by_period(problem, series_index)
            shared = arranged.source[arranged.is_hidden()]
            signature = hashlib.sha256(shape + shared.tobytes()).digest()
            signed[place] = np.frombuffer(signature, np.uint64)
            if signature not in alike:
                try:
                    product = self._indexes.get(self._cache_key(signature), arranged.product)
                except SeriesFault as fault:
                    raise self.worded(fault, self.describe_problem(problem)) from None
                alike[signature] = arranged.cells(product), []
            cells, rows = alike[signature]
            rows.append(arranged.in_order_of(cells.product))
        if len(alike) > 1:
            self._check_draws(problems, signed)
        for signature in list(alike):
            cells, rows = alike.pop(signature)
            own = problems[(signed == np.frombuffer(signature, np.uint64)).all(axis=1)]
            flat = np.stack(rows) if len(rows) > 1 else rows[0][None]
            del rows
            if self.options.childless != "zero" and not cells.product.sizes.all():
                zero = spell("childless", "zero")
                remedy = f"Add the bottom series, or pass {zero} to give such rows 0."
                childless = childless_fault(np.flatnonzero(cells.product.sizes == 0), remedy)
                raise self.worded(childless, self.describe_group(own), flat[0])
            yield Horizons(series_index, signature, own, flat, cells)
