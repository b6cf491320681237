"""Passes over the shards of a problem: each runs a task, and the client combines the results."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._errors import NnmintError, SeriesFault
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._runtime.worker import serial_blas
from nnmint_dask._shards.coupling_rows import describe_in_problem
from nnmint_dask._shards.stored import Shard, StoredShard, save
from nnmint_dask._storage import storage
from nnmint_dask._tables.axes import describe_series
from nnmint_dask._tables.results import Statistics
from nnmint_dask._warnings import collecting


class Share(NamedTuple):
    """A shard's share of a result, and the function that makes one of two."""

    value: Any
    combine: Callable[[Any, Any], Any] = np.add
    places: Integers | None = None  # if it has only these entries of the result
    size: int = 0  # of that result

    def joined(self, known: Any) -> Any:
        if self.places is None:
            return self.value if known is None else self.combine(known, self.value)
        if known is None:
            known = np.full(self.size, np.inf if self.combine is np.minimum else 0.0)
        known[self.places] = self.combine(known[self.places], self.value)
        return known


def by_class(
    stored: StoredShard, structure: Structure, values: Floats, combine: np.ufunc = np.add
) -> Share:
    """Return the sum or the minimum over each class of bottom series. `values` ends with those."""
    classes = stored.classes(structure)
    count = classes.n_bottom_classes
    own = np.full(count, np.inf if combine is np.minimum else 0.0)
    combine.at(own, classes.of_bottom, values[len(values) - structure.n_bottom :])
    return Share(own, combine, stored.places(count), stored.whole_count(count))


class _ShardFault(NnmintError):
    """A shard's number and the fields of its `SeriesFault`, for which the task had no labels."""


def _run(function: Callable[..., Any], shard: Shard, *arguments: Any) -> tuple[Any, Statistics]:
    stored = StoredShard(shard)
    try:
        with serial_blas():
            return function(stored, *arguments), stored.statistics
    except SeriesFault as fault:
        raise _ShardFault(shard.number, vars(fault)) from None


def _weigh(stored: StoredShard, function: Callable[..., Any], *arguments: Any) -> Any:
    # The client applies the same rules to the coupling rows, and gives their warnings.
    with stored.statistics.timing("prepare"), collecting():
        return function(stored, *arguments)


def _worded(
    shard: Shard, rows: RoutedRows, fields: dict[str, Any], where: str, by_series: bool
) -> NnmintError:
    stored, table, options = StoredShard(shard).rows, shard.ids.added(rows.read()), shard.options
    vars(fault := SeriesFault("", "")).update(fields)
    if by_series and options.period:
        own = stored["series_rows"]
        return fault.worded(where, lambda i: describe_series(table, own[i], options.axes))
    return fault.worded(where, lambda i: describe_in_problem(table, stored["rows"][i], options))


@dataclass
class Passes:
    """`label` starts the names of the stages. Results are taken in the order of the shards."""

    label: str
    shards: list[Shard]  # those that have rows
    rows: Sequence[RoutedRows]  # by the shards' numbers
    runner: Runner
    statistics: Statistics

    def map(
        self,
        stage: str,
        function: Callable[..., Any],
        arguments: Callable[[Shard], tuple[Any, ...]],
        record: Callable[[Shard, Any], None],
    ) -> None:
        """Call `function` with each stored shard and its own `arguments`."""
        shards = self.shards
        tasks = [Task(_run, (function, shard, *arguments(shard)), shard.memory) for shard in shards]

        def counted(place: int, outcome: tuple[Any, Statistics]) -> None:
            record(shards[place], outcome[0])
            self.statistics.add(outcome[1], new_groups=False)

        self.runner.run_in_order(self.label + stage, tasks, counted)

    def reduce(
        self,
        function: Callable[..., Sequence[Share]],
        *arguments: Any,
        each: Mapping[int, Any] | None = None,
    ) -> list[Any]:
        """Join the shares that `function` returns. `each` has a last argument, by shard number."""
        results: dict[int, Any] = {}

        def given(shard: Shard) -> tuple[Any, ...]:
            return (function, *arguments, each[shard.number]) if each else (function, *arguments)

        def record(_: Shard, shares: Sequence[Share]) -> None:
            results.update({k: share.joined(results.get(k)) for k, share in enumerate(shares)})

        self.map("weighing", _weigh, given, record)
        return list(results.values())

    def send(self, by_class: Floats) -> str:
        """Save an array that is too large to go with every task, and return its path."""
        save(path := f"{self.shards[0].folder}/classes-{uuid.uuid4().hex}", {"values": by_class})
        return path

    def remove(self, paths: Iterable[str | None]) -> None:
        storage.for_each_file(storage.remove, list(filter(None, paths)), self.shards[0].folder)

    @contextmanager
    def wording(
        self, where: str, describe: Callable[[int], str] = str, by_series: bool = False
    ) -> Iterator[None]:
        """Word the client's faults with `describe`, and have a task word those of a shard.

        With `by_series`, the faults' series have no axis of time.
        """
        try:
            yield
        except SeriesFault as fault:
            raise fault.worded(where, describe) from None
        except _ShardFault as passed:
            number, fields = passed.args
            shard = next(shard for shard in self.shards if shard.number == number)
            task = Task(_worded, (shard, self.rows[number], fields, where, by_series), shard.memory)
            raise self.runner.gather("naming series", [task])[0] from None
