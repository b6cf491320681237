"""Finds which problems lie in which fragments, reading only the group and time columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._io.source import Dataset, Fragment, Scanner, scan_tasks
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._tables.axes import (
    draw_identities,
    group_identities,
    problem_identities,
    split_problems,
)
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.row_sets import RowSets, decoded, split_rows


class _BatchProblems(NamedTuple):
    """The problems of one batch of rows."""

    problems: Hashes
    groups: Hashes
    rows: Integers
    # Where rows are draws: the least identity of a draw of each problem, and its rows.
    first_draw: tuple[Integers, Integers] | None = None
    examples: pa.Table | None = None  # where rows have periods


class _NumberSet:
    """Sorted numbers: as they are, or as bits where that is smaller."""

    def __init__(self, numbers: Integers) -> None:
        self._first, span = int(numbers[0]), int(numbers[-1] - numbers[0]) + 1
        self._stored: Integers = numbers
        if span < 32 * len(numbers):
            bits = np.zeros(span, bool)
            bits[numbers - self._first] = True
            self._stored = np.packbits(bits)

    def numbers(self) -> Integers:
        if self._stored.dtype != np.uint8:
            return self._stored
        return np.flatnonzero(np.unpackbits(self._stored.view(np.uint8))) + self._first


@dataclass(frozen=True)
class Locations:
    """A data set's problems, and the fragments that hold them.

    Problems and groups are numbered in order of first appearance.
    """

    dataset: Dataset
    axes: Axes
    problems: Index
    groups: Index
    group_of: Integers  # by problem
    rows: Integers  # by problem
    series: Integers  # by problem: its rows or, where rows are draws, those of one draw
    _members: list[_NumberSet]
    # Where rows have periods, each counts as a problem here. This has its group, time and period.
    examples: pa.Table | None = None

    def problems_in(self, fragment: int) -> Integers:
        return self._members[fragment].numbers()

    def group_labels(self, runner: Runner) -> pa.Table:
        """Return a row for each group, in order. There must be a group column."""
        return self._labels(self.axes.group, self.groups, runner, "naming groups")

    def problem_labels(self, runner: Runner) -> pa.Table:
        """Return a row for each problem, in order."""
        if self.examples is not None:
            return self.examples
        return self._labels(self.axes.problem, self.problems, runner, "naming times")

    def _labels(self, names: Sequence[str], index: Index, runner: Runner, stage: str) -> pa.Table:
        tasks = scan_tasks(self.dataset, names, _distinct_rows, names, self.axes.time)
        sets = split_rows(pa.concat_tables(runner.gather(stage, tasks)), names, self.axes.time)
        return sets.examples.take(np.argsort(index.find(sets.hashes)))


def _distinct_rows(
    fragments: list[Fragment], scanner: Scanner, names: Sequence[str], time: str
) -> pa.Table:
    return pa.concat_tables(split_rows(b, names, time).examples for b in scanner.batches(fragments))


def members_of(owner: Integers, count: int) -> list[Integers]:
    """Return, for each owner from 0 to `count` - 1, the places that have it. -1 is nobody."""
    order = np.argsort(owner, kind="stable")
    return list(np.split(order, np.searchsorted(owner[order], np.arange(count + 1)))[1:-1])


def _from_rows(
    fragments: list[Fragment], scanner: Scanner, axes: Axes
) -> list[list[_BatchProblems]]:
    def problems_in(table: pa.Table) -> _BatchProblems:
        problems = split_problems(table, axes)
        groups = group_identities(problems.examples, axes)
        first_draw = _first_draws(table, problems, axes) if axes.sample else None
        examples = decoded(problems.examples) if axes.period else None
        return _BatchProblems(problems.hashes, groups, problems.sizes, first_draw, examples)

    return [list(map(problems_in, fragment.batches(scanner))) for fragment in fragments]


def _first_draws(table: pa.Table, problems: RowSets, axes: Axes) -> tuple[Integers, Integers]:
    identities, starts = draw_identities(table, axes)[problems.rows, 0], problems.start[:-1]
    least = np.minimum.reduceat(identities, starts)
    is_first = identities == np.repeat(least, problems.sizes)
    return least, np.add.reduceat(is_first, starts, dtype=np.int64)


def _from_partitions(dataset: Dataset, axes: Axes) -> Iterator[list[_BatchProblems]]:
    partitions = [fragment.file.partition for fragment in dataset.fragments]
    table = pa.table({c: pa.array([p[c] for p in partitions], "string") for c in axes.problem})
    problems, groups = problem_identities(table, axes), group_identities(table, axes)
    for k, fragment in enumerate(dataset.fragments):
        own, rows = slice(k, k + 1), np.array([fragment.rows])
        examples = table[own] if axes.period else None
        yield [_BatchProblems(problems[own], groups[own], rows, examples=examples)]


def locate_problems(dataset: Dataset, axes: Axes, runner: Runner, stage: str) -> Locations:
    """Scan the columns that make a problem. If all of them are partitions, no row is read."""
    problems, groups, members = Index(), Index(), list[_NumberSet]()
    group_of, rows = np.zeros(0, np.int32), np.zeros(0, np.int64)
    first_draws: dict[int, tuple[int, int]] = {}
    examples: list[pa.Table] = []

    def record(fragment: list[_BatchProblems]) -> None:
        nonlocal group_of, rows
        numbered = [problems.add(batch.problems) for batch in fragment]
        if len(problems) > len(rows):
            spare = len(problems) + len(problems) // 2 - len(rows)
            group_of, rows = np.pad(group_of, (0, spare)), np.pad(rows, (0, spare))
        for batch, numbers in zip(fragment, numbered, strict=True):
            if batch.examples is not None and (is_new := rows[numbers] == 0).any():
                examples.append(batch.examples.filter(is_new))
            group_of[numbers] = groups.add(batch.groups)
            rows[numbers] += batch.rows
            for number, draw, count in zip(numbers, *batch.first_draw or ((), ()), strict=False):
                least, known = first_draws.get(number, (draw, 0))
                if draw <= least:
                    first_draws[number] = draw, count + known * (draw == least)
        members.append(_NumberSet(np.unique(np.concatenate(numbered))))

    def arrived(_: int, fragments: list[list[_BatchProblems]]) -> None:
        for fragment in fragments:
            record(fragment)

    if set(axes.problem) <= set(dataset.partitions) and not axes.sample:
        for fragment in _from_partitions(dataset, axes):
            record(fragment)
    else:
        runner.run_in_order(stage, scan_tasks(dataset, axes.draw, _from_rows, axes), arrived)
    count = len(problems)
    series = np.array([first_draws[k][1] for k in range(count)]) if axes.sample else rows[:count]
    sizes = rows[:count], series
    named = pa.concat_tables(examples).combine_chunks() if examples else None
    return Locations(dataset, axes, problems, groups, group_of[:count], *sizes, members, named)
