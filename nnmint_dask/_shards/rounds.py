"""The rounds of one value column: the client's search, and a shard's task in each."""

import uuid
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._runtime.worker import serial_blas
from nnmint_dask._shards import scratch
from nnmint_dask._shards.stored import Shard, StoredShard, passing_faults
from nnmint_dask._solvers.coupled.coupling import Coarse, Coupling
from nnmint_dask._solvers.coupled.search import Round
from nnmint_dask._solvers.coupled.shard import (
    AGGREGATE_SUMS,
    BOTTOM_SUMS,
    Response,
    Scale,
    add_bottom_sums,
    respond,
    scaled_side,
)
from nnmint_dask._solvers.system import System
from nnmint_dask._storage import storage
from nnmint_dask._tables.tally import Tally
from nnmint_dask._weights.covariance import Covariance


class _Request(NamedTuple):
    model: int
    posed: str  # the name of each shard's file
    scale: Scale
    pull: str  # a path
    keeps_answer: bool


class _Reply(NamedTuple):
    response: Response
    bottom_places: Integers
    aggregate_places: Integers
    # Paths, which no other attempt at the task has.
    multipliers: str | None
    answer: str | None
    tally: Tally


def _solve_shard(shard: Shard, request: _Request, allowed: float, last: str | None) -> _Reply:
    stored, tally = StoredShard(shard), Tally()
    with tally.timing("solve"), passing_faults(shard), serial_blas():
        posed, structure = scratch.load(shard.path(request.posed)), stored.structure
        base, bounds = stored.values(posed) if "base" in posed else stored.given(request.model)
        system = System(structure, Covariance(posed["variance"]))
        side, classes = scaled_side(system, base, bounds, request.scale), stored.classes(structure)
        places = stored.places(classes.n_bottom_classes), stored.places(classes.n_aggregate_classes)
        pull = scratch.load(request.pull)["pull"][places[0]]
        start = None if last is None else scratch.load(last)["multipliers"]
        response, bottom, multipliers = respond(side, classes, pull, allowed, start, shard.options)
        paths = (
            _saved(shard, "multipliers", multipliers),
            _saved(shard, "answer", side.in_user_units(bottom) if request.keeps_answer else None),
        )
    return _Reply(response, *places, *paths, tally)


def _saved(shard: Shard, name: str, values: Floats | None) -> str | None:
    if values is None:
        return None
    scratch.save(path := shard.path(f"{name}-{uuid.uuid4().hex[:12]}"), {name: values})
    return path


class Rounds:
    """Runs the rounds that a search asks for. `answers` has the paths that the last one kept."""

    def __init__(
        self,
        label: str,
        shards: Sequence[Shard],
        posed: tuple[int, str, Scale],
        coarse: Coarse,
        coupling: Coupling,
        runner: Runner,
        tally: Tally,
    ) -> None:
        self._label, self._shards, self._posed = label, shards, posed
        self._coarse, self._coupling, self._runner, self._tally = coarse, coupling, runner, tally
        self._multipliers: list[str | None] = [None] * len(shards)
        self.answers: list[str | None] = [None] * len(shards)

    def run(self, round: Round) -> Response:
        shards, coarse = self._shards, self._coarse
        path = f"{shards[0].folder}/pull-{uuid.uuid4().hex}"
        scratch.save(path, {"pull": self._coupling.pull(round.multipliers)})
        request = _Request(*self._posed, path, round.may_be_last)
        values = sum(s.n_values for s in shards)
        tasks = [
            Task(
                _solve_shard,
                (shard, request, round.allowed * (shard.n_values / values) ** 0.5, last),
                shard.memory,
            )
            for shard, last in zip(shards, self._multipliers, strict=True)
        ]
        bottom = np.zeros((coarse.n_bottom_classes, len(BOTTOM_SUMS)))
        aggregates = np.zeros((len(coarse.of_aggregate_class), len(AGGREGATE_SUMS)))
        figures, outdated = np.empty((len(shards), 3)), [path, *self._multipliers]
        self._remove(self.answers)

        def record(number: int, reply: _Reply) -> None:
            add_bottom_sums(bottom, reply.bottom_places, reply.response.bottom_sums)
            aggregates[reply.aggregate_places] += reply.response.aggregate_sums
            figures[number] = reply.response[2:]
            self._multipliers[number], self.answers[number] = reply.multipliers, reply.answer
            self._tally.add(reply.tally, new_groups=False)

        reached = f", optimality {round.optimality:.1e}" if round.optimality < np.inf else ""
        self._runner.run_in_order(f"{self._label}round {round.number}{reached}", tasks, record)
        self._remove(outdated)
        energy, distance, miss = figures.T
        return Response(
            bottom, aggregates, float(np.linalg.norm(energy)), distance.max(), miss.max()
        )

    def _remove(self, paths: list[str | None]) -> None:
        storage.for_each_file(storage.remove, list(filter(None, paths)), self._shards[0].folder)
