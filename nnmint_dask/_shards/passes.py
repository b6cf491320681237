"""Passes over the shards of a problem: each runs a task, and the client combines the results."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._runtime.worker import serial_blas
from nnmint_dask._shards.stored import Shard, StoredShard, passing_faults, save
from nnmint_dask._tables.tally import Tally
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


def _run(function: Callable[..., Any], shard: Shard, timer: str, *more: Any) -> tuple[Any, Tally]:
    tally = Tally()
    # The client applies the same rules to the coupling rows, and gives their warnings.
    with tally.timing(timer), passing_faults(shard), serial_blas(), collecting():
        result = function(StoredShard(shard), *more)
    return result, tally


@dataclass(frozen=True)
class Passes:
    """`label` starts the names of the stages. Results are taken in the order of the shards."""

    label: str
    shards: Sequence[Shard]
    runner: Runner
    tally: Tally

    def map(
        self,
        stage: str,
        timer: str,
        function: Callable[..., Any],
        arguments: Sequence[tuple[Any, ...]],
        record: Callable[[int, Any], None],
    ) -> None:
        """Call `function` with each stored shard and its own `arguments`."""
        tasks = [
            Task(_run, (function, shard, timer, *own), shard.memory)
            for shard, own in zip(self.shards, arguments, strict=True)
        ]

        def timed(place: int, outcome: tuple[Any, Tally]) -> None:
            record(place, outcome[0])
            self.tally.add(outcome[1], new_groups=False)

        self.runner.run_in_order(self.label + stage, tasks, timed)

    def reduce(
        self, function: Callable[..., Sequence[Share]], *arguments: Any, each: Sequence[Any] = ()
    ) -> list[Any]:
        """Join the shares that `function` returns. `each` has a last argument for every shard."""
        results: dict[int, Any] = {}

        def record(_: int, shares: Sequence[Share]) -> None:
            results.update({k: share.joined(results.get(k)) for k, share in enumerate(shares)})

        own = [(*arguments, *each[k : k + 1]) for k in range(len(self.shards))]
        self.map("weighing", "prepare", function, own, record)
        return list(results.values())

    def send(self, by_class: Floats) -> str:
        """Save an array that is too large to go with every task, and return its path."""
        save(path := f"{self.shards[0].folder}/classes-{uuid.uuid4().hex}", {"values": by_class})
        return path
