"""Counts a group's rows by the values of its keys, and cuts those into ranges.

It reads no forecast. With ranges, an input that is sorted by the key splits cheaply.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._io.source import Fragment, Scanner, scan_tasks
from nnmint_dask._jit import kernel
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.locate import Locations
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._shards.match import IdParts, key_patterns, key_texts
from nnmint_dask._tables.axes import split_problems
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import encoded, hash_labels, is_null, text_buffers
from nnmint_dask._tables.identity.row_sets import decoded
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.misspelling import possible_twins, stray_twins

MAX_KEY_VALUES = 5_000_000  # the client holds them all


class TooManyValues(Exception):
    pass


def fragments_of(group: int, locations: Locations) -> list[int]:
    count, group_of = len(locations.dataset.fragments), locations.group_of
    return [k for k in range(count) if (group_of[locations.problems_in(k)] == group).any()]


class _Problems(NamedTuple):
    """The problems whose rows a task counts."""

    axes: Axes  # with the parts of ids as keys
    identities: Hashes
    ids: IdParts

    def batches(
        self, fragments: list[Fragment], scanner: Scanner
    ) -> Iterator[tuple[pa.Table, Integers, pa.Table, Integers]]:
        """Yield each batch, its rows' problems or -1, a row of each that it has, and those."""
        index = Index.of(np.array(self.identities))
        for batch in scanner.batches(fragments):
            sets = split_problems(batch, self.axes)
            numbers, of_rows = index.find(sets.hashes), np.empty(len(batch), np.int32)
            of_rows[sets.rows if len(sets) > 1 else slice(None)] = np.repeat(numbers, sets.sizes)
            yield self.ids.added(batch), of_rows, sets.examples, numbers


class KeyCounts:
    """Counts the rows of one group, in the row groups that hold them."""

    def __init__(self, group: int, locations: Locations, ids: IdParts, runner: Runner) -> None:
        fragments = [locations.dataset.fragments[k] for k in fragments_of(group, locations)]
        self._dataset, self._runner = replace(locations.dataset, fragments=fragments), runner
        axes = replace(locations.axes, series=ids.keys or locations.axes.series)
        self._problems = _Problems(axes, locations.problems.keys[locations.group_of == group], ids)

    def _tasks(self, keys: Sequence[str], function: Callable[..., Any], *more: Any) -> list[Task]:
        names = (*self._problems.ids.columns(keys), *self._problems.axes.problem)
        return scan_tasks(self._dataset, names, function, self._problems, *more)

    def is_whole_number(self, key: str) -> bool:
        schema = self._dataset.schema
        return not self._problems.ids.depth and pa.types.is_integer(schema.field(key).type)

    def depths(self) -> Integers:
        """Return the most parts that an id has in each problem."""
        found = self._runner.gather("counting the parts of ids", self._tasks((), _count_parts))
        return np.asarray(np.max(found, axis=0))

    def coupling_rows(self, keys: tuple[str, ...]) -> tuple[Integers, pa.Table]:
        """Return the rows that sum over each key, as problems × keys, and a row of each problem."""
        tasks = self._tasks(keys, _count_sums, keys)
        counts = np.zeros((len(self._problems.identities), len(keys)), np.int64)
        examples: dict[int, pa.Table] = {}

        def record(_: int, found: list[tuple[int, Integers, pa.Table]]) -> None:
            for problem, own, example in found:
                counts[problem] += own
                examples.setdefault(problem, example)

        self._runner.run_in_order("counting coupling rows", tasks, record)
        return counts, pa.concat_tables(examples[k] for k in range(len(counts))).combine_chunks()

    def values(self, key: str) -> tuple[pa.Array, Integers]:
        """Return a key's values in order, and the rows of each. Raises `TooManyValues`."""
        tasks = self._tasks([key], _count_values, key)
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

        self._runner.run("counting key values", tasks, record)
        texts = pa.concat_arrays(labels)
        columns = {"length": pc.binary_length(texts)} if self.is_whole_number(key) else {}
        table = pa.table(columns | {"text": texts})
        order = pc.sort_indices(table, [(name, "ascending") for name in table.column_names])
        return texts.take(order), counts[order.to_numpy()]

    def stray_twins(self, key: str, labels: pa.Array) -> list[tuple[str, str]]:
        """Look for them among a key's `values`. Rows are read again only if some are alike."""
        if not len(suspects := labels.take(possible_twins(labels))):
            return []
        tasks = self._tasks(self._problems.axes.series, _levels_of, key, suspects)
        found = self._runner.gather("comparing spellings", tasks)
        rows = pa.concat_tables(table for tables in found for table in tables)
        return stray_twins(rows["label"].combine_chunks(), rows["level"].to_numpy())


def id_parts_of(
    options: TableOptions, scanner: Scanner, shards: Iterable[list[Fragment]], runner: Runner
) -> IdParts:
    """Return those of a problem that was written in these shards."""
    ids = IdParts(options.id, options.id_separator)
    if not ids.separator:
        return ids
    tasks = [Task(_most_parts, (own, replace(scanner, names=[ids.id]), ids)) for own in shards]
    return replace(ids, depth=max(runner.gather("counting the parts of ids", tasks)))


def _most_parts(fragments: list[Fragment], scanner: Scanner, ids: IdParts) -> int:
    return max(int(ids.counts(batch).max(initial=1)) for batch in scanner.batches(fragments))


def _count_parts(fragments: list[Fragment], scanner: Scanner, problems: _Problems) -> Integers:
    depths = np.zeros(len(problems.identities) + 1, np.int32)
    for batch, of_rows, _, _ in problems.batches(fragments, scanner):
        np.maximum.at(depths, of_rows, problems.ids.counts(batch))
    return depths[:-1]


def _count_sums(
    fragments: list[Fragment], scanner: Scanner, problems: _Problems, keys: tuple[str, ...]
) -> list[tuple[int, Integers, pa.Table]]:
    counts, examples = np.zeros((len(problems.identities) + 1, len(keys)), np.int64), {}
    for batch, of_rows, own, numbers in problems.batches(fragments, scanner):
        for k, key in enumerate(keys):
            codes, _, kept = coded_labels(batch, key, problems.axes)
            if max(codes.max(initial=-1), kept.max(initial=-1)) >= len(kept):  # some are not kept
                np.add.at(counts[:, k], of_rows[~np.isin(codes, kept, kind="table")], 1)
        for place in np.flatnonzero(numbers >= 0).tolist():
            if numbers[place] not in examples:
                examples[int(numbers[place])] = decoded(own.take([place]))
    return [(problem, counts[problem], example) for problem, example in examples.items()]


def _count_values(
    fragments: list[Fragment], scanner: Scanner, problems: _Problems, key: str
) -> list[tuple[pa.Array, Integers]]:
    found: list[tuple[pa.Array, Integers]] = []
    for batch, of_rows, _, numbers in problems.batches(fragments, scanner):
        codes, labels, kept = coded_labels(batch, key, problems.axes)
        codes = codes if (numbers >= 0).all() else codes[of_rows >= 0]
        counts = np.bincount(codes, minlength=kept.max(initial=0) + 1)[kept]
        found.append((labels.filter(counts > 0), counts[counts > 0]))
    return found


def _levels_of(
    fragments: list[Fragment], scanner: Scanner, problems: _Problems, key: str, wanted: pa.Array
) -> list[pa.Table]:
    found = []
    for batch, of_rows, _, _ in problems.batches(fragments, scanner):
        labels = key_texts(batch, [key])[key]
        rows = pa.table({"label": labels, "level": key_patterns(batch, problems.axes)})
        rows = rows.filter(np.asarray(pc.is_in(labels, wanted)) & (of_rows >= 0))
        found.append(rows.group_by(rows.column_names).aggregate([]))
    return found


def coded_labels(batch: pa.Table, key: str, axes: Axes) -> tuple[Integers, pa.Array, Integers]:
    """Return each row's code, the key's values as text, and the codes of those.

    Other codes are of rows that sum over the key.
    """
    coded = encoded(batch[key].combine_chunks())
    labels = as_text(coded.dictionary)
    codes = coded.indices.cast(pa.int32()).fill_null(len(labels)).to_numpy()
    kept = np.flatnonzero(~is_null(hash_labels(labels, key, axes.total_labels)))
    return codes, labels.take(kept).cast(pa.large_string()), kept


@dataclass(frozen=True)
class Cuts:
    key: str
    firsts: tuple[str, ...]  # the least value of each shard
    by_length: bool  # whether shorter values come first, as whole numbers do

    @property
    def count(self) -> int:
        return len(self.firsts)

    def shards_of(self, batch: pa.Table, axes: Axes) -> Integers:
        """Return each row's shard, or `count` for a coupling row."""
        codes, labels, kept = coded_labels(batch, self.key, axes)
        shards = np.full(max(codes.max(initial=0), kept.max(initial=0)) + 1, self.count, np.uint32)
        if len(kept):
            firsts = text_buffers(pa.array(self.firsts, pa.large_string()))
            shards[kept] = _ranges(*text_buffers(labels), *firsts, self.by_length)
        return shards.take(codes)


@kernel
def _ranges(
    offsets: Integers, data: Integers, starts: Integers, firsts: Integers, by_length: bool
) -> Integers:
    """Return, for each text, the last of the firsts that is not above it, or else 0."""
    found = np.empty(len(offsets) - 1, np.uint32)
    for i in range(len(found)):
        text, low, high = data[offsets[i] : offsets[i + 1]], 0, len(starts) - 1
        while high - low > 1:
            middle = (low + high) // 2
            first, same = firsts[starts[middle] : starts[middle + 1]], 0
            shared = 0 if by_length and len(text) != len(first) else min(len(text), len(first))
            while same < shared and text[same] == first[same]:
                same += 1
            is_below = text[same] < first[same] if same < shared else len(text) < len(first)
            low, high = (low, middle) if is_below else (middle, high)
        found[i] = low
    return found
