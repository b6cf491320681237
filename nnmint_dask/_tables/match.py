"""Matches a table's rows to hierarchies, and refuses rows that fit none."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Hashes, Integers
from nnmint_dask._calendar.labels import label_order
from nnmint_dask._errors import NnmintError, SeriesFault, counted
from nnmint_dask._hierarchy.structure import MAX_SERIES, Structure
from nnmint_dask._options import TableOptions
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import (
    describe_draw,
    describe_group,
    describe_series,
    is_undated,
    series_identities,
    split_draws,
    split_groups,
    split_times,
    time_labels,
)
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.checks import duplicates_fault, undated_fault
from nnmint_dask._tables.identity.index import Index, signatures
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.catalog import Catalog, Outline
from nnmint_dask._tables.layouts.choice import layout_of
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.layouts.layout import DuplicateRows, Layout
from nnmint_dask._tables.layouts.misspelling import respelling


@dataclass(frozen=True)
class Horizons:
    """Problems of one group that have the same series."""

    catalog: Catalog
    signature: bytes  # identifies the set of series
    problems: Integers
    rows: Integers  # problems × series: the table's rows, in the structure's order

    @property
    def structure(self) -> Structure:
        return self.catalog.structure

    @property
    def outline(self) -> Outline:
        return self.catalog.outline

    @property
    def series_rows(self) -> Integers:
        """A row of each of the catalog's series."""
        return self.rows[0]

    @property
    def is_shown(self) -> Flags | None:
        """Which of the structure's series have rows of their own, if not all do."""
        return None

    def identities(self) -> Integers:
        """Return a word for each of the structure's series."""
        return self.catalog.identities

    def take(self, column: Any, rows: Integers) -> Any:
        """Return a column's numbers or flags for `rows`, which are some problems' own."""
        return column.take(rows)

    def take_bounds(self, columns: Bounds, rows: Integers) -> Bounds:
        """Series that have no rows of their own have the default bounds."""

        def take(column: Any) -> Any:
            values = column.take(rows)
            if self.is_shown is not None:
                values[..., ~self.is_shown] = False if values.dtype == bool else np.nan
            return values

        return columns.map(take)


def varying_remedy() -> str:
    return (
        f"Check for a lost file. If series really come and go, pass {spell('allow_varying', True)}."
    )


class ProblemTable:
    """A table, split into its problems. `hierarchy` goes with ids, and `token` names its content.

    Methods take problems by their numbers in `problems`. Where rows are draws, each draw counts
    as a problem here, and `by_time` brings them together.
    """

    def __init__(
        self,
        table: pa.Table,
        options: TableOptions,
        catalogs: Cache,
        hierarchy: IdHierarchy | None = None,
        token: str = "",
    ) -> None:
        self.table, self.options, self.axes = table, options, options.axes
        self._catalogs, self.hierarchy, self._token = catalogs, hierarchy, token
        self._split()

    def _split(self) -> None:
        self.problems = split_draws(self.table, self.axes)
        self.hashes = series_identities(self.table, self.axes)
        # By problem: what identifies its set of series, and whether it lacks a time.
        self.signatures = signatures(self.hashes, self.problems.start, self.problems.rows)
        self.is_undated = is_undated(self.problems.examples, self.axes)

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.table, self.options, self.hashes, self.hierarchy)

    def groups(self) -> Iterator[tuple[Hashes, Integers]]:
        """Yield each group's identity, and its problems."""
        groups = split_groups(self.problems.examples, self.axes)
        return ((identity, groups[k]) for k, identity in enumerate(groups.hashes))

    def horizons(self, problems: Integers) -> Iterator[Horizons]:
        """Check a group's problems, and yield them, together where they have the same series."""
        for problem in problems[self.is_undated[problems]][:1]:
            rows = self.problems[problem]
            fault = undated_fault(len(rows), self.axes, rows)
            raise self.worded(fault, self.describe_group(problems))
        signed = self.signatures[problems]
        if (signed == signed[0]).all():
            yield self._arranged(problems)
            return
        for places in self.by_time(problems) if self.axes.sample else ():
            self.check_same_series(problems[places], "Every draw needs a row for each series.")
        if not self.options.allow_varying:
            self.check_same_series(problems)
        kinds = Index().add(signed)
        for kind in range(kinds.max() + 1):
            yield self._arranged(problems[kinds == kind])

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
        """Raise if the problems of a group differ in their series."""
        signed = self.signatures[problems]
        for other in problems[(signed != signed[0]).any(axis=1)][:1]:
            pair = sorted((int(problems[0]), int(other)), key=lambda p: len(self.problems[p]))
            for problem in pair:
                self._check_duplicates(problem)
            lacking, having = pair
            rows = self.problems[having]
            lost = rows[Index.of(self.hashes[self.problems[lacking]]).find(self.hashes[rows]) < 0]
            fault = SeriesFault(
                f"{counted(len(lost), 'series', 'series')} of {self.describe_problem(having)} "
                f"{'has' if len(lost) == 1 else 'have'} no row",
                remedy or self.respelling(lost, self.problems[lacking]) or varying_remedy(),
                lost,
            )
            raise self.worded(fault, self.describe_problem(lacking))

    def check_calendars(self, problems: Integers) -> None:
        """Raise or warn of what only all the times of a group show. These must be all."""

    def identities(self, problems: Integers) -> Hashes:
        """Return the `draw_identities` of a group's rows."""
        return self.problems.hashes[problems]

    def start_labels(self) -> list[str]:
        """Return the time at which each problem starts."""
        return time_labels(self.problems.examples, self.axes, keep_offsets=True)

    def series_signature(self, horizons: Horizons) -> bytes:
        """Return what all the problems of a group must have in common."""
        return horizons.signature

    def describe_series(self, row: int) -> str:
        return describe_series(self.table, row, self.axes)

    def describe_group(self, problems: Integers) -> str:
        return describe_group(self.problems.examples, problems[0], self.axes)

    def describe_problem(self, problem: int) -> str:
        return describe_draw(self.problems.examples, problem, self.axes)

    def respelling(self, faulty: Integers, others: Integers) -> str:
        return respelling(self.table, self.axes.series, faulty, others)

    def worded(self, fault: SeriesFault, where: str, rows: Integers | None = None) -> NnmintError:
        """Word a fault whose series are places in `rows` or, without it, rows of the table."""
        return fault.worded(where, lambda i: self.describe_series(i if rows is None else rows[i]))

    def _catalog_key(self, signature: bytes) -> Hashable:
        options = self.options
        return signature, self.axes.series, options.childless, options.allow_varying, self._token

    def _arranged(self, problems: Integers) -> Horizons:
        signature = self.signatures[problems[0]].tobytes()
        key = self._catalog_key(signature)
        catalog = self._catalogs.get(key, lambda: self._catalog(int(problems[0])))
        rows = catalog.arrange(self.hashes, self.problems, problems)
        return Horizons(catalog, signature, problems, rows)

    def _catalog(self, problem: int) -> Catalog:
        rows, options = self.problems[problem], self.options
        try:
            if len(rows) > MAX_SERIES:
                what = f"There are {len(rows):,} series, and the limit is {MAX_SERIES:,},"
                raise SeriesFault(what, f"Split the hierarchy with {spell('group')}.")
            return self.layout.catalog(rows, options.childless, options.allow_varying)
        except DuplicateRows:
            self._check_duplicates(problem)
            raise
        except SeriesFault as fault:
            raise self.worded(fault, self.describe_problem(problem)) from None

    def _check_duplicates(self, problem: int) -> None:
        rows = self.problems[problem]
        if fault := duplicates_fault(
            self.table, rows, Index().add(self.hashes[rows]), self.options
        ):
            raise self.worded(fault, self.describe_problem(problem))
