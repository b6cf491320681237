"""Matches a table's rows to hierarchies, and refuses rows that fit none."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._errors import NnmintError, SeriesFault, counted
from nnmint_dask._hierarchy.structure import MAX_SERIES
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.checks import Outline
from nnmint_dask._tables.identity.index import Index, signatures
from nnmint_dask._tables.identity.labels import describe_series, hash_rows, is_null
from nnmint_dask._tables.identity.ranks import KeyRanks, rank_keys
from nnmint_dask._tables.identity.row_sets import by_group, split_problems
from nnmint_dask._tables.layouts.catalog import Catalog
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.layouts.keys import DuplicateRows, catalog_from_keys
from nnmint_dask._tables.layouts.marks import MarkFinder, Marks, advice


@dataclass(frozen=True, eq=False)
class _MarkedCatalog(Catalog):
    """Keeps a problem's marks with its cached catalog, so that other horizons need not look."""

    marks: Marks


@dataclass(frozen=True)
class Horizons:
    """Problems of one group that have the same series."""

    catalog: Catalog
    signature: bytes  # identifies the set of series
    problems: Integers
    rows: Integers  # problems × series: the table's rows, in the catalog's order


def outline_of(catalog: Catalog) -> Outline:
    marks = catalog.marks if isinstance(catalog, _MarkedCatalog) else Marks()
    return Outline(catalog.structure.n_aggregates > 0, catalog.structure.n_bottom > 0, marks)


class ProblemTable:
    """A table of whole problems. `hierarchy` goes with ids, and `token` names its content."""

    def __init__(
        self,
        table: pa.Table,
        options: TableOptions,
        catalogs: Cache,
        hierarchy: IdHierarchy | None = None,
        token: str = "",
    ) -> None:
        self.table, self.options = table, options
        self._catalogs, self._hierarchy, self._token = catalogs, hierarchy, token
        self.problems = split_problems(table, options.group, options.time)
        self.hashes = hash_rows(table, options.series_columns, options.total_label)
        self._signatures = signatures(self.hashes, self.problems.start, self.problems.rows)
        self._is_undated = is_null(hash_rows(self.problems.examples, [options.time]))

    def groups(self) -> Iterator[tuple[Hashes, Integers]]:
        """Yield each group's identity, and the numbers of its problems."""
        return by_group(self.problems, self.options.group)

    def horizons(self, members: Integers) -> Iterator[Horizons]:
        """Yield a group's problems, together where they have the same series."""
        self._check_times(members)
        signed = self._signatures[members]
        if (signed == signed[0]).all():
            yield self._arranged(members)
            return
        if not self.options.allow_varying:
            self.check_same_series(members)
        kinds = Index().add(signed)
        for kind in range(kinds.max() + 1):
            yield self._arranged(members[kinds == kind])

    def _arranged(self, members: Integers) -> Horizons:
        signature, options = self._signatures[members[0]].tobytes(), self.options
        key = (signature, options.keys, options.childless, options.allow_varying, self._token)
        catalog = self._catalogs.get(key, lambda: self._catalog(int(members[0])))
        rows = catalog.arrange(self.hashes, self.problems, members)
        return Horizons(catalog, signature, members, rows)

    @cached_property
    def _ranked(self) -> tuple[KeyRanks, MarkFinder]:
        ranks, labels = rank_keys(self.table, self.options.keys, self.options.total_label)
        return ranks, MarkFinder(ranks, labels, self.options.keys)

    def keyed_catalog(self, rows: Integers, childless: str) -> Catalog:
        """Return the catalog of one problem with keys. A `SeriesFault` names rows of the table."""
        options, (ranks, finder) = self.options, self._ranked
        marks = finder.in_problem(rows)
        try:
            catalog = catalog_from_keys(ranks, options.keys, self.hashes, rows, childless)
        except SeriesFault as fault:
            if marks.every:  # a sum that is read as a series has nothing beneath it
                fault.remedy = f"{advice(marks.every, options.total_labels)} {fault.remedy}"
            raise
        return _MarkedCatalog(
            **{f.name: getattr(catalog, f.name) for f in fields(catalog)}, marks=marks
        )

    def _catalog(self, problem: int) -> Catalog:
        rows, options = self.problems[problem], self.options
        try:
            if len(rows) > MAX_SERIES:
                what = f"There are {len(rows):,} series, and the limit is {MAX_SERIES:,},"
                raise SeriesFault(what, "Split the hierarchy with --group.")
            if self._hierarchy is not None:
                return self._hierarchy.catalog_for(
                    self.hashes, rows, options.allow_varying, options.childless
                )
            return self.keyed_catalog(rows, options.childless)
        except DuplicateRows:
            self._check_duplicates(problem)
            raise
        except SeriesFault as fault:
            raise self.worded(fault, self.problems.describe(problem)) from None

    def worded(self, fault: SeriesFault, where: str, rows: Integers | None = None) -> NnmintError:
        """Word a fault whose series are places in `rows` or, without it, rows of the table."""
        columns = self.options.series_columns
        return fault.worded(
            where, lambda i: describe_series(self.table, i if rows is None else rows[i], columns)
        )

    def describe_group(self, members: Integers) -> str:
        return self.problems.describe(int(members[0]), self.options.group)

    def _check_times(self, members: Integers) -> None:
        for problem in members[self._is_undated[members]][:1]:
            rows = self.problems[problem]
            what = f"{counted(len(rows), 'row has', 'rows have')} no time ('{self.options.time}')"
            fault = SeriesFault(what, "Give each row a time, or drop it.", rows)
            raise self.worded(fault, self.describe_group(members))

    def _check_duplicates(self, problem: int) -> None:
        rows, index = self.problems[problem], Index()
        numbers = index.add(self.hashes[rows])
        if len(index) == len(rows):
            return
        second = int(np.argmax(numbers != np.arange(len(rows))))
        pair = [self.table.slice(int(rows[i]), 1) for i in (numbers[second], second)]
        others = [f for f in self.table.schema if f.name not in self.options.columns]
        telling = [
            f"'{field.name}'"
            for field in others
            if not pa.types.is_floating(field.type)
            and not field.name.startswith("__index_level_")
            and pair[0][field.name].to_pylist() != pair[1][field.name].to_pylist()
        ]
        remedy = "Keep one row per series and time."
        if telling:
            remedy = f"They differ in {' and '.join(telling[:5])}: add that to --group or --keys."
        repeats = len(rows) - len(index)
        what = f"{counted(repeats, 'row is a duplicate', 'rows are duplicates')}"
        fault = SeriesFault(what, remedy, [rows[second]])
        raise self.worded(fault, self.problems.describe(problem))

    def check_same_series(self, members: Integers) -> None:
        """Raise if the problems of a group differ in their series."""
        signed = self._signatures[members]
        for other in members[(signed != signed[0]).any(axis=1)][:1]:
            pair = sorted((int(members[0]), int(other)), key=lambda p: len(self.problems[p]))
            for problem in pair:
                self._check_duplicates(problem)
            lacking, having = pair
            rows = self.problems[having]
            lost = rows[Index.of(self.hashes[self.problems[lacking]]).find(self.hashes[rows]) < 0]
            fault = SeriesFault(
                f"{counted(len(lost), 'series', 'series')} of {self.problems.describe(having)} "
                f"{'has' if len(lost) == 1 else 'have'} no row",
                "Check for a lost file. If series really come and go, pass --allow-varying.",
                lost,
            )
            raise self.worded(fault, self.problems.describe(lacking))
