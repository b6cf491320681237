"""Lets the client and the shards run one function, each on its own series, and pool what they find.

The client runs it once. A shard's task runs it from the start with the answers so far, until it
needs one more, and returns what it had to tell on the way. So a task holds no state.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._shards import scratch
from nnmint_dask._shards.stored import Shard, passing_faults
from nnmint_dask._tables.tally import Tally
from nnmint_dask._warnings import collecting


class Pooled(NamedTuple):
    """A small value, and the function that makes one of two."""

    value: Any
    combine: Callable[[Any, Any], Any]

    def joined(self, known: Any) -> Any:
        return self.value if known is None else self.combine(known, self.value)


class ByClass(NamedTuple):
    """Values for some `places` of an array that the client keeps."""

    places: Integers
    values: Floats
    size: int
    combine: np.ufunc
    fill: float

    def joined(self, known: Floats | None) -> Floats:
        known = np.full(self.size, self.fill) if known is None else known
        known[self.places] = self.combine(known[self.places], self.values)
        return known


class _Stored(NamedTuple):
    """An answer that is too large to send with every task."""

    path: str


class _Waiting(Exception):
    pass


@dataclass
class Turn:
    """A shard's side. Statements are numbered, and the client has `heard` some of them already."""

    answers: dict[int, Any]
    heard: int
    told: list[Pooled | ByClass] = field(default_factory=list)
    count: int = 0

    def tell(self, statement: Callable[[], Pooled | ByClass]) -> None:
        if self.count >= self.heard:
            self.told.append(statement())
        self.count += 1

    def answer(self) -> Any:
        """Return that to the last statement, or end the turn."""
        if self.count - 1 not in self.answers:
            raise _Waiting
        answer = self.answers[self.count - 1]
        return scratch.load(answer.path)["answer"] if isinstance(answer, _Stored) else answer


def _take_turn(
    function: Callable[..., Any], shard: Shard, answers: dict[int, Any], heard: int, *more: Any
) -> tuple[list[Pooled | ByClass], list[Any], Tally]:
    """The second is empty, or holds the function's result."""
    turn, results, tally = Turn(answers, heard), [], Tally()
    # The client runs the same code, and gives the warnings.
    with tally.timing("prepare"), passing_faults(shard), collecting():
        try:
            results.append(function(shard, turn, *more))
        except _Waiting:
            results.clear()
    return turn.told, results, tally


class Conversation:
    """The client's side. Each shard runs `function(shard, turn, *arguments(shard))`."""

    def __init__(
        self,
        stage: str,
        function: Callable[..., Any],
        arguments: Callable[[Shard], tuple[Any, ...]],
        shards: Sequence[Shard],
        runner: Runner,
        tally: Tally,
    ) -> None:
        self._stage, self._function, self._arguments = stage, function, arguments
        self._shards, self._runner, self._tally = shards, runner, tally
        self._heard: list[Any] = []
        self._answers: dict[int, Any] = {}
        self._count, self._results = 0, list[Any]()

    def hear(self) -> Any:
        """Return the next statement, joined over all shards."""
        if self._count == len(self._heard):
            self._pass()
        heard, self._heard[self._count] = self._heard[self._count], None
        self._count += 1
        return heard

    def answer(self, value: Any) -> None:
        """Answer the last statement."""
        self._answers[self._count - 1] = value

    def answer_by_class(self, values: Floats) -> None:
        path = f"{self._shards[0].folder}/answer-{uuid.uuid4().hex}"
        scratch.save(path, {"answer": values})
        self.answer(_Stored(path))

    def results(self) -> list[Any]:
        """Let the shards finish, and return what each one's function did."""
        if not self._results:
            self._pass()
        return self._results

    def _pass(self) -> None:
        first, function = len(self._heard), self._function
        tasks = [
            Task(
                _take_turn,
                (function, shard, dict(self._answers), first, *self._arguments(shard)),
                shard.memory,
            )
            for shard in self._shards
        ]

        def record(number: int, turn: tuple[list[Pooled | ByClass], list[Any], Tally]) -> None:
            told, results, tally = turn
            self._heard += [None] * len(told) * (number == 0)
            for k, statement in enumerate(told, first):
                self._heard[k] = statement.joined(self._heard[k])
            self._results += results
            self._tally.add(tally, new_groups=False)

        self._runner.run_in_order(self._stage, tasks, record)
