"""Brings the rows of a side table, such as residuals or actuals, to the tasks that need them.

A *reader* is whatever the forecasts are divided into, such as a part. It gets the table's rows
`by_group`, at whatever time, or `by_problem`. Groups share rows if the table lacks a group column.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._io.files.listing import SourceFile
from nnmint_dask._io.source import Dataset
from nnmint_dask._options.table import TableOptions
from nnmint_dask._plan.locate import Locations, locate_problems
from nnmint_dask._plan.regroup import RoutedRows, Routes
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._tables.axes import group_identities, problem_identities
from nnmint_dask._tables.columns import side_input_options


class SideDataset:
    """A table that goes with the `forecasts`. No row is read until its `locations` are needed."""

    def __init__(
        self, role: str, dataset: Dataset, forecasts: Locations, given: TableOptions, runner: Runner
    ) -> None:
        self.role, self.dataset, self.forecasts, self.runner = role, dataset, forecasts, runner
        self.given = given
        # These have only the group columns that the table has.
        self.options = side_input_options(dataset.schema, given, dataset.root)

    @cached_property
    def locations(self) -> Locations:
        return locate_problems(self.dataset, self.options.axes, self.runner, f"finding {self.role}")

    @cached_property
    def group_hashes(self) -> Hashes:
        """The identity here of each group of forecasts."""
        axes, forecasts = self.options.axes, self.forecasts
        if axes.group == forecasts.axes.group:
            return forecasts.groups.keys
        if not axes.group:
            return np.zeros_like(forecasts.groups.keys)
        return group_identities(forecasts.group_labels(self.runner), axes)

    @cached_property
    def same_groups(self) -> Integers:
        """The number here of each group of forecasts, or -1."""
        return self.locations.groups.find(self.group_hashes)

    @cached_property
    def same_problems(self) -> Integers:
        """The number here of each problem of the forecasts, or -1."""
        forecasts, problems = self.forecasts, self.locations.problems
        if forecasts.examples is not None:  # this table may lack the period too
            return problems.find(problem_identities(forecasts.examples, self.options.axes))
        # An identity is a sum over columns, so one group's term can be exchanged for another's.
        exchange = (self.group_hashes - forecasts.groups.keys)[forecasts.group_of]
        return problems.find(forecasts.problems.keys + exchange)

    def by_group(
        self, readers: Integers, groups: Integers, count: int, names: Iterable[str]
    ) -> "SideRoutes":
        """Give each of the `readers` the columns `names` of the group here that `groups` has."""
        return SideRoutes(self, self.locations.group_of, readers, groups, count, names)

    def by_problem(
        self, readers: Integers, problems: Integers, count: int, names: Iterable[str]
    ) -> "SideRoutes":
        """The same for single problems, such as the `same_problems`."""
        return SideRoutes(
            self, np.arange(len(self.locations.rows)), readers, problems, count, names
        )


class SideRoutes(Routes):
    """Routes on which several of `count` readers may need the same rows.

    Each of the `readers` asks for the problems with one of the `tags`, unless either is -1.
    `tag_of` gives each problem's. Tags with the same readers have one destination.
    """

    def __init__(
        self,
        table: SideDataset,
        tag_of: Integers,
        readers: Integers,
        tags: Integers,
        count: int,
        names: Iterable[str],
    ) -> None:
        self.table, pairs = table, np.column_stack([readers, tags])
        self.requests = np.unique(pairs[(pairs >= 0).all(axis=1)], axis=0)  # (reader, tag)
        readers_of: list[tuple[int, ...]] = [()] * (int(tag_of.max()) + 1)
        for reader, tag in self.requests.tolist():
            readers_of[tag] += (reader,)
        destinations = {own: k for k, own in enumerate(sorted(set(readers_of) - {()}))}
        by_tag = np.array([destinations.get(own, -1) for own in readers_of], np.int32)
        super().__init__(table.locations, by_tag[tag_of], len(destinations), names)
        self._destinations_of: list[list[int]] = [[] for _ in range(count)]
        for own, destination in destinations.items():
            for reader in own:
                self._destinations_of[reader].append(destination)

    def files_of(self, reader: int) -> list[SourceFile]:
        lists = map(super().files_of, self._destinations_of[reader])
        return list(dict.fromkeys(file for files in lists for file in files))

    def deliver(self, wanted: Sequence[int], runner: Runner, scratch: str) -> dict[int, RoutedRows]:
        """Return the rows of the `wanted` readers."""
        destinations = sorted({k for reader in wanted for k in self._destinations_of[reader]})
        rows = super().deliver(destinations, runner, scratch)
        return {r: self._joined([rows[k] for k in self._destinations_of[r]]) for r in wanted}

    def _joined(self, several: list[RoutedRows]) -> RoutedRows:
        """A fragment that several destinations share is read once, for all their problems."""
        places = list(dict.fromkeys(place for rows in several for place in rows.places))
        picked = [rows.problems for rows in several if rows.problems is not None]
        problems = np.concatenate(picked) if picked else None
        return RoutedRows(self.scanner, self.locations.axes, places, problems)
