"""Matches a table's rows to hierarchies, and refuses rows that fit none."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._errors import InputError, NnmintError, SeriesFault, counted
from nnmint_dask._hierarchy.structure import MAX_SERIES
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.catalog import Catalog
from nnmint_dask._tables.from_ids import IdHierarchy
from nnmint_dask._tables.from_keys import DuplicateRows, catalog_from_keys
from nnmint_dask._tables.index import Index, signatures
from nnmint_dask._tables.labels import describe_series, encoded, hash_rows, is_null
from nnmint_dask._tables.problems import by_group, split_problems
from nnmint_dask._tables.ranks import KeyRanks, rank_keys
from nnmint_dask._tables.text import as_text

_TOTAL_LABELS = r"^\W*(total|totals|grand total|all|aggregated?|sum|overall|null|none|nan|)\W*$"


@dataclass(frozen=True)
class Horizons:
    """Problems of one group that have the same series."""

    catalog: Catalog
    signature: bytes  # identifies the set of series
    problems: Integers
    rows: Integers  # problems × series: the table's rows, in the catalog's order


class Layout:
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
    def _ranks(self) -> KeyRanks:
        return rank_keys(self.table, self.options.keys, self.options.total_label)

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
            return catalog_from_keys(
                self._ranks, options.keys, self.hashes, rows, options.childless
            )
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

    def total_label_hint(self) -> str | None:
        """Return a key value that looks like a mark for 'summed over', if there is one."""
        for key in self.options.keys:
            labels = as_text(encoded(self.table[key].combine_chunks()).dictionary)
            marks = labels.filter(pc.match_substring_regex(labels, _TOTAL_LABELS, ignore_case=True))
            if len(marks):
                return marks[0].as_py()
        return None


def no_aggregates_error(hint: str | None, options: TableOptions) -> InputError:
    remedy = "Add rows for the aggregates, with null in the keys that they sum over."
    if hint is not None:
        remedy = f"If the key value '{hint}' marks a sum, pass --total-label '{hint}'."
    elif not options.keys:
        remedy = "Check that the hierarchy links parents to their children."
    return InputError(f"The input has no aggregate, so there is nothing to reconcile.\n{remedy}")
