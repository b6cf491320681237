"""Counts a group's rows by the values of its keys. It reads no forecast."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._io.source import Dataset, Fragment, Scanner, scan_tasks
from nnmint_dask._plan.locate import Locations
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._shards.planning.cuts import coded_labels
from nnmint_dask._tables.axes import split_problems
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import hash_labels
from nnmint_dask._tables.identity.near_matches import possible_twins
from nnmint_dask._tables.identity.row_sets import decoded
from nnmint_dask._tables.layouts.misspelling import stray_twins
from nnmint_dask._tables.match_shard import key_patterns, key_texts

MAX_KEY_VALUES = 5_000_000  # the client holds them all


class TooManyValues(Exception):
    pass


def fragments_of(group: int, locations: Locations) -> list[int]:
    count, group_of = len(locations.dataset.fragments), locations.group_of
    return [k for k in range(count) if (group_of[locations.problems_in(k)] == group).any()]


@dataclass(frozen=True)
class Census:
    """The rows of some problems, in a data set that has only the fragments which hold them."""

    dataset: Dataset
    axes: Axes
    problems: Hashes
    runner: Runner

    @classmethod
    def of(cls, group: int, locations: Locations, runner: Runner) -> "Census":
        fragments = [locations.dataset.fragments[k] for k in fragments_of(group, locations)]
        problems = locations.problems.keys[locations.group_of == group]
        return cls(
            replace(locations.dataset, fragments=fragments), locations.axes, problems, runner
        )

    def coupling_rows(self, keys: tuple[str, ...]) -> tuple[Integers, pa.Table]:
        """Return the rows that sum over each key, as problems × keys, and a row of each problem."""
        names = (*keys, *self.axes.problem)
        tasks = scan_tasks(self.dataset, names, _count_sums, self.axes, self.problems, keys)
        counts = np.zeros((len(self.problems), len(keys)), np.int64)
        examples: dict[int, pa.Table] = {}

        def record(_: int, found: list[tuple[int, Integers, pa.Table]]) -> None:
            for problem, own, example in found:
                counts[problem] += own
                examples.setdefault(problem, example)

        self.runner.run_in_order("counting coupling rows", tasks, record)
        return counts, pa.concat_tables(examples[k] for k in range(len(counts))).combine_chunks()

    def values(self, key: str, by_length: bool) -> tuple[pa.Array, Integers]:
        """Return a key's values in order, and the rows of each. Raises `TooManyValues`."""
        names = (key, *self.axes.problem)
        tasks = scan_tasks(self.dataset, names, _count_values, self.axes, self.problems, key)
        index, labels = Index(), [pa.array([], pa.large_string())]
        counts = np.zeros(0, np.int64)

        def record(_: int, found: list[tuple[pa.Array, Integers]]) -> None:
            nonlocal counts
            for own, rows in found:
                known, numbers = len(index), index.add(hash_labels(own, key))
                if len(index) > MAX_KEY_VALUES:
                    raise TooManyValues
                first = np.unique(numbers, return_index=True)[1]
                labels.append(own.take(first[numbers[first] >= known]))
                if len(index) > len(counts):
                    counts = np.pad(counts, (0, 2 * len(index) - len(counts)))
                np.add.at(counts, numbers, rows)

        self.runner.run("counting key values", tasks, record)
        texts = pa.concat_arrays(labels)
        columns = {"length": pc.binary_length(texts)} if by_length else {}
        table = pa.table(columns | {"text": texts})
        order = pc.sort_indices(table, [(name, "ascending") for name in table.column_names])
        return texts.take(order), counts[order.to_numpy()]

    def stray_twins(self, key: str, labels: pa.Array) -> list[tuple[str, str]]:
        """Look for them among a key's `values`. Rows are read again only if some are alike."""
        if not len(suspects := labels.take(possible_twins(labels))):
            return []
        names, given = (*self.axes.series, *self.axes.problem), (self.problems, key, suspects)
        tasks = scan_tasks(self.dataset, names, _levels_of, self.axes, *given)
        found = self.runner.gather("comparing spellings", tasks)
        rows = pa.concat_tables(table for tables in found for table in tables)
        return stray_twins(rows["label"].combine_chunks(), rows["level"].to_numpy())


def _by_problem(
    fragments: list[Fragment], scanner: Scanner, axes: Axes, problems: Hashes
) -> Iterator[tuple[pa.Table, Integers, pa.Table, Integers]]:
    """Yield each batch, its rows' problems or -1, a row of each that it has, and their numbers."""
    index = Index.of(np.array(problems))
    for batch in scanner.batches(fragments):
        sets = split_problems(batch, axes)
        numbers, of_rows = index.find(sets.hashes), np.empty(len(batch), np.int32)
        of_rows[sets.rows if len(sets) > 1 else slice(None)] = np.repeat(numbers, sets.sizes)
        yield batch, of_rows, sets.examples, numbers


def _count_sums(
    fragments: list[Fragment], scanner: Scanner, axes: Axes, problems: Hashes, keys: tuple[str, ...]
) -> list[tuple[int, Integers, pa.Table]]:
    counts, examples = np.zeros((len(problems) + 1, len(keys)), np.int64), {}
    for batch, of_rows, own, numbers in _by_problem(fragments, scanner, axes, problems):
        for k, key in enumerate(keys):
            codes, _, kept = coded_labels(batch, key, axes)
            if max(codes.max(initial=-1), kept.max(initial=-1)) >= len(kept):  # some are not kept
                np.add.at(counts[:, k], of_rows[~np.isin(codes, kept, kind="table")], 1)
        for place in np.flatnonzero(numbers >= 0).tolist():
            if numbers[place] not in examples:
                examples[int(numbers[place])] = decoded(own.take([place]))
    return [(problem, counts[problem], example) for problem, example in examples.items()]


def _count_values(
    fragments: list[Fragment], scanner: Scanner, axes: Axes, problems: Hashes, key: str
) -> list[tuple[pa.Array, Integers]]:
    found: list[tuple[pa.Array, Integers]] = []
    for batch, of_rows, _, numbers in _by_problem(fragments, scanner, axes, problems):
        codes, labels, kept = coded_labels(batch, key, axes)
        codes = codes if (numbers >= 0).all() else codes[of_rows >= 0]
        counts = np.bincount(codes, minlength=kept.max(initial=0) + 1)[kept]
        found.append((labels.filter(counts > 0), counts[counts > 0]))
    return found


def _levels_of(
    fragments: list[Fragment],
    scanner: Scanner,
    axes: Axes,
    problems: Hashes,
    key: str,
    wanted: pa.Array,
) -> list[pa.Table]:
    found = []
    for batch, of_rows, _, _ in _by_problem(fragments, scanner, axes, problems):
        labels = key_texts(batch, [key])[key]
        rows = pa.table({"label": labels, "level": key_patterns(batch, axes)})
        rows = rows.filter(np.asarray(pc.is_in(labels, wanted)) & (of_rows >= 0))
        found.append(rows.group_by(rows.column_names).aggregate([]))
    return found
