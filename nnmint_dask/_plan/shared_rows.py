"""Routes residuals and actuals, which groups share where the table lacks a --group column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._io.footers import BATCH_ROWS, Dataset, Fragment
from nnmint_dask._io.listing import SourceFile
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.locate import Survey
from nnmint_dask._plan.regroup import Reading, Routes, Rows
from nnmint_dask._runtime.tasks import Runner, Task, batched
from nnmint_dask._tables.identity.labels import hash_rows
from nnmint_dask._tables.identity.row_sets import split_rows

_ROWS_PER_TASK = 2 * BATCH_ROWS
_BYTES_PER_ROW = 60


def scan_tasks(dataset: Dataset, function: Any, reading: Reading, *arguments: Any) -> list[Task]:
    """Return tasks that call `function(fragments, reading, *arguments)` on every fragment."""
    sizes = [fragment.rows for fragment in dataset.fragments]
    memory = min(sum(sizes), BATCH_ROWS) * _BYTES_PER_ROW
    runs = batched(dataset.fragments, sizes, _ROWS_PER_TASK)
    return [Task(function, (run, reading, *arguments), memory) for run in runs]


def group_labels(found: Survey, group: Sequence[str], runner: Runner) -> pa.Table:
    """Return a row for each of a survey's groups, in its order. `group` is not empty."""
    dataset = found.dataset
    reading = Reading(dataset.shape, list(group), dataset.partitions, tuple(group), "")
    tables = runner.gather("naming groups", scan_tasks(dataset, _distinct_groups, reading))
    sets = split_rows(pa.concat_tables(tables), group)
    return sets.examples.take(np.argsort(found.groups.find(sets.hashes)))


def _distinct_groups(fragments: list[Fragment], reading: Reading) -> pa.Table:
    batches = (batch for fragment in fragments for batch in reading.batches(fragment))
    return pa.concat_tables(split_rows(batch, reading.group).examples for batch in batches)


def identities_in(
    given: TableOptions, found: Survey, options: TableOptions, runner: Runner
) -> Hashes:
    """Return the identity of each group of forecasts in a table that has the columns of `given`."""
    if given.group == options.group:
        return found.groups.keys
    if not given.group:
        return np.zeros_like(found.groups.keys)
    return hash_rows(group_labels(found, options.group, runner), given.group)


class SharedRoutes(Routes):
    """Routes on which several readers may need the same rows.

    Rows come in units, and `unit_of` gives each surveyed problem's. `needs` has a (reader, unit)
    in each row. Units with the same readers travel in one bucket.
    """

    def __init__(
        self,
        found: Survey,
        unit_of: Integers,
        needs: Integers,
        n_readers: int,
        options: TableOptions,
        names: Sequence[str],
    ) -> None:
        readers_of: list[tuple[int, ...]] = [()] * (int(unit_of.max()) + 1)
        for reader, unit in needs.tolist():
            readers_of[unit] += (reader,)
        buckets = {readers: k for k, readers in enumerate(sorted(set(readers_of) - {()}))}
        bucket_of = np.array([buckets.get(readers, -1) for readers in readers_of], np.int32)
        super().__init__(found, bucket_of[unit_of], len(buckets), options, names)
        self._buckets_of: list[list[int]] = [[] for _ in range(n_readers)]
        for readers, bucket in buckets.items():
            for reader in readers:
                self._buckets_of[reader].append(bucket)

    def sources_of(self, reader: int) -> list[SourceFile]:
        own = map(super().sources_of, self._buckets_of[reader])
        return list(dict.fromkeys(source for sources in own for source in sources))

    def deliver(self, readers: Sequence[int], runner: Runner, scratch: str) -> dict[int, Rows]:
        buckets = sorted({bucket for reader in readers for bucket in self._buckets_of[reader]})
        rows = super().deliver(buckets, runner, scratch)
        return {r: self._joined([rows[bucket] for bucket in self._buckets_of[r]]) for r in readers}

    def _joined(self, parts: list[Rows]) -> Rows:
        """A fragment that holds several of the buckets is read once, for all their problems."""
        places = list(dict.fromkeys(place for rows in parts for place in rows.places))
        picked = [rows.problems for rows in parts if rows.problems is not None]
        problems = np.concatenate(picked) if picked else None
        return Rows(self._reading, places, problems)


def needs_of(readers: Integers, units: Integers) -> Integers:
    """Return the distinct (reader, unit) pairs, in order, without those that hold a -1."""
    pairs = np.column_stack([readers, units])
    return np.unique(pairs[(pairs >= 0).all(axis=1)], axis=0)
