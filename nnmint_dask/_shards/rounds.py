"""The rounds of one value column: the client's search, and a shard's task in each."""

import uuid
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._shards.passes import Passes
from nnmint_dask._shards.scaling import Scaling
from nnmint_dask._shards.stored import Shard, StoredShard, load, save
from nnmint_dask._solvers.coupled.barrier import Move, Reach
from nnmint_dask._solvers.coupled.coupling import Coupling
from nnmint_dask._solvers.coupled.search import Round
from nnmint_dask._solvers.coupled.shard import (
    AGGREGATE_SUMS,
    BOTTOM_SUMS,
    Response,
    add_bottom_sums,
    respond,
    respond_inside,
)


class _Reply(NamedTuple):
    response: Response
    bottom_places: Integers
    aggregate_places: Integers
    # Paths, which no other attempt at the task has.
    multipliers: str | None
    answer: str | None


def _solve_shard(
    stored: StoredShard,
    scaling: Scaling,
    pull: str,
    keeps_answer: bool,
    allowed: float,
    last: str | None,
    move: Move | None,
) -> _Reply:
    with stored.statistics.timing("solve"):
        shard, side, classes = stored.shard, scaling.side(stored), stored.classes(stored.structure)
        places = stored.places(classes.n_bottom_classes), stored.places(classes.n_aggregate_classes)
        own = load(pull)["values"][places[0]]
        start = None if last is None else load(last)["multipliers"]
        asked = side, classes, own, allowed, start, shard.options
        response, bottom, multipliers = respond_inside(*asked, move) if move else respond(*asked)
        answer = _saved(shard, "answer", side.in_user_units(bottom) if keeps_answer else None)
        return _Reply(response, *places, _saved(shard, "multipliers", multipliers), answer)


def _saved(shard: Shard, name: str, values: Floats | None) -> str | None:
    if values is None:
        return None
    save(path := shard.path(f"{name}-{uuid.uuid4().hex[:12]}"), {name: values})
    return path


class Rounds:
    """Runs the rounds that a search asks for. `answers` has the paths that the last one kept."""

    def __init__(self, passes: Passes, scaling: Scaling, coupling: Coupling) -> None:
        self._passes, self._coupling = passes, coupling
        self._scaling = scaling._replace(scale=coupling.side.scale)
        self._multipliers: dict[int, str | None] = {}  # by shard number, as are the answers
        self.answers: dict[int, str | None] = {}
        self._is_inside = False  # then `_multipliers` are the states of barriers

    def run(self, round: Round) -> Response:
        passes, coarse = self._passes, self._coupling.coarse
        path = passes.send(self._coupling.pull(round.multipliers))
        values = sum(shard.n_values for shard in passes.shards)
        bottom = np.zeros((coarse.n_bottom_classes, len(BOTTOM_SUMS)))
        aggregates = np.zeros((len(coarse.of_aggregate_class), len(AGGREGATE_SUMS)))
        figures, reaches, outdated = [], [], [path, *self._multipliers.values()]
        if self._is_inside != bool(round.move):
            self._multipliers, self._is_inside = {}, bool(round.move)
        passes.remove(self.answers.values())

        def arguments(shard: Shard) -> tuple[Any, ...]:
            allowed = round.allowed * (shard.n_values / values) ** 0.5
            last = self._multipliers.get(shard.number)
            return self._scaling, path, round.may_be_last, allowed, last, round.move

        def record(shard: Shard, reply: _Reply) -> None:
            add_bottom_sums(bottom, reply.bottom_places, reply.response.bottom_sums)
            aggregates[reply.aggregate_places] += reply.response.aggregate_sums
            figures.append(reply.response[2:-1])
            reaches.append(reply.response.reach)
            self._multipliers[shard.number] = reply.multipliers
            self.answers[shard.number] = reply.answer

        reached = f", optimality {round.optimality:.1e}" if round.optimality < np.inf else ""
        passes.map(f"round {round.number}{reached}", _solve_shard, arguments, record)
        passes.remove(outdated)
        energy, distance, miss = np.array(figures).T
        worst = float(np.linalg.norm(energy)), distance.max(), miss.max()
        return Response(bottom, aggregates, *worst, reduce(Reach.joined, reaches))
