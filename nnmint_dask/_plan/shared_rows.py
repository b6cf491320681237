"""Routes residuals and actuals, which groups share where the table lacks a group column."""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._io.files.listing import SourceFile
from nnmint_dask._io.source import Fragment, Scanner, scan_tasks
from nnmint_dask._plan.locate import Locations
from nnmint_dask._plan.regroup import RoutedRows, Routes
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._tables.axes import group_identities, problem_identities, split_groups


def group_labels(locations: Locations, runner: Runner) -> pa.Table:
    """Return a row for each group, in the order of their numbers. There must be a group column."""
    axes = locations.axes
    tasks = scan_tasks(locations.dataset, axes.group, _distinct_groups, axes)
    sets = split_groups(pa.concat_tables(runner.gather("naming groups", tasks)), axes)
    return sets.examples.take(np.argsort(locations.groups.find(sets.hashes)))


def _distinct_groups(fragments: list[Fragment], scanner: Scanner, axes: Axes) -> pa.Table:
    return pa.concat_tables(split_groups(b, axes).examples for b in scanner.batches(fragments))


def group_hashes_in(axes: Axes, forecasts: Locations, runner: Runner) -> Hashes:
    """Return the hash that each group of `forecasts` has in a table with these `axes`."""
    if axes.group == forecasts.axes.group:
        return forecasts.groups.keys
    if not axes.group:
        return np.zeros_like(forecasts.groups.keys)
    return group_identities(group_labels(forecasts, runner), axes)


def same_problems(other: Locations, forecasts: Locations, groups: Hashes) -> Integers:
    """Return each forecast problem's number in `other`, or -1, given the `group_hashes_in` it."""
    if forecasts.examples is not None:  # `other` may lack the period too
        return other.problems.find(problem_identities(forecasts.examples, other.axes))
    # An identity is a sum over columns, so one group's term can be exchanged for another's.
    exchange = (groups - forecasts.groups.keys)[forecasts.group_of]
    return other.problems.find(forecasts.problems.keys + exchange)


class SharedRoutes(Routes):
    """Routes on which several readers may need the same rows.

    Readers ask for problems by a tag, such as the number of their group. `tag_of` gives each
    problem's, and `requests` has a (reader, tag) in each row. Tags with the same readers have one
    destination.
    """

    def __init__(
        self,
        locations: Locations,
        tag_of: Integers,
        requests: Integers,
        n_readers: int,
        names: Iterable[str],
    ) -> None:
        readers_of: list[tuple[int, ...]] = [()] * (int(tag_of.max()) + 1)
        for reader, tag in requests.tolist():
            readers_of[tag] += (reader,)
        destinations = {readers: k for k, readers in enumerate(sorted(set(readers_of) - {()}))}
        by_tag = np.array([destinations.get(readers, -1) for readers in readers_of], np.int32)
        super().__init__(locations, by_tag[tag_of], len(destinations), names)
        self._destinations_of: list[list[int]] = [[] for _ in range(n_readers)]
        for readers, destination in destinations.items():
            for reader in readers:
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


def distinct_pairs(readers: Integers, tags: Integers) -> Integers:
    """Return the distinct (reader, tag) pairs, in order, without those that hold a -1."""
    pairs = np.column_stack([readers, tags])
    return np.unique(pairs[(pairs >= 0).all(axis=1)], axis=0)
