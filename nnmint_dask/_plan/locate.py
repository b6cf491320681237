"""Finds which problems lie in which fragments, reading only the group and time columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._io.footers import BATCH_ROWS, Dataset, Fragment
from nnmint_dask._io.schema import Shape
from nnmint_dask._options import TableOptions
from nnmint_dask._runtime.tasks import Runner, Task, batched
from nnmint_dask._tables.axes import group_identities, split_problems
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import hash_rows

_ROWS_PER_TASK = 2 * BATCH_ROWS
_BYTES_PER_ROW = 60


class _Found(NamedTuple):
    """The problems of one batch of rows."""

    problems: Hashes
    groups: Hashes
    rows: Integers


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
class Survey:
    """Problems and groups are numbered in order of first appearance."""

    dataset: Dataset
    problems: Index
    groups: Index
    group_of: Integers  # by problem
    rows: Integers  # by problem
    _members: list[_NumberSet]

    def problems_in(self, fragment: int) -> Integers:
        return self._members[fragment].numbers()


def members_of(owner: Integers, count: int) -> list[Integers]:
    """Return, for each owner from 0 to `count` - 1, the places that have it. -1 is nobody."""
    order = np.argsort(owner, kind="stable")
    return list(np.split(order, np.searchsorted(owner[order], np.arange(count + 1)))[1:-1])


def _survey_fragments(
    fragments: list[Fragment],
    shape: Shape,
    partitions: Sequence[str],
    axes: Axes,
) -> list[list[_Found]]:
    def found_in(table: pa.Table) -> _Found:
        problems = split_problems(table, axes)
        return _Found(problems.hashes, group_identities(problems.examples, axes), problems.sizes)

    return [
        list(map(found_in, p.batches(shape, list(axes.problem), partitions))) for p in fragments
    ]


def _from_folders(dataset: Dataset, options: TableOptions) -> Iterator[list[_Found]]:
    partitions = [fragment.source.partition for fragment in dataset.fragments]
    table = pa.table(
        {c: pa.array([p[c] for p in partitions], "string") for c in options.problem_columns}
    )
    problems = hash_rows(table, options.problem_columns, time=options.time)
    groups = hash_rows(table, options.group)
    for k, fragment in enumerate(dataset.fragments):
        yield [_Found(problems[k : k + 1], groups[k : k + 1], np.array([fragment.rows]))]


def survey(dataset: Dataset, options: TableOptions, runner: Runner, stage: str) -> Survey:
    problems, groups, members = Index(), Index(), list[_NumberSet]()
    group_of, rows = np.zeros(0, np.int32), np.zeros(0, np.int64)

    def record(fragment: list[_Found]) -> None:
        nonlocal group_of, rows
        numbered = [problems.add(found.problems) for found in fragment]
        if len(problems) > len(rows):
            spare = len(problems) + len(problems) // 2 - len(rows)
            group_of, rows = np.pad(group_of, (0, spare)), np.pad(rows, (0, spare))
        for found, numbers in zip(fragment, numbered, strict=True):
            group_of[numbers] = groups.add(found.groups)
            rows[numbers] += found.rows
        members.append(_NumberSet(np.unique(np.concatenate(numbered))))

    # Results are recorded in the order of the fragments, so that every run numbers them alike.
    early: dict[int, list[list[_Found]]] = {}
    recorded = 0

    def arrived(number: int, fragments: list[list[_Found]]) -> None:
        nonlocal recorded
        early[number] = fragments
        while recorded in early:
            for fragment in early.pop(recorded):
                record(fragment)
            recorded += 1

    if set(options.problem_columns) <= set(dataset.partitions):
        for fragment in _from_folders(dataset, options):
            record(fragment)
    else:
        reading = (dataset.shape, dataset.partitions, options.axes)
        runs = batched(dataset.fragments, (p.rows for p in dataset.fragments), _ROWS_PER_TASK)
        memory = min(sum(p.rows for p in dataset.fragments), BATCH_ROWS) * _BYTES_PER_ROW
        runner.run(
            stage, [Task(_survey_fragments, (run, *reading), memory) for run in runs], arrived
        )
    count = len(problems)
    return Survey(dataset, problems, groups, group_of[:count], rows[:count], members)
