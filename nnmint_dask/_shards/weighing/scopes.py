"""The two kinds of `Scope` in a sharded problem: a shard's series, and the coupling rows."""

import operator
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._hierarchy.scope import Scope
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._shards.stored import StoredShard
from nnmint_dask._shards.weighing.conversation import ByClass, Conversation, Pooled, Turn
from nnmint_dask._solvers.coupled.coupling import Coarse

_DIGIT_BITS = 16  # of a median, found in one pass

Histogram = tuple[Integers, Integers]  # distinct numbers in order, and their counts


class SharedScope(Scope):
    """Every party calls the same methods in the same order."""

    @abstractmethod
    def pooled(self, own: Callable[[], Any], combine: Callable[[Any, Any], Any]) -> Any:
        """Return what all parties' own values make together."""

    @abstractmethod
    def client_total(self, values: Floats) -> Floats:
        """Return the sum over all parties to the client. Shards do not wait, and get their own."""

    @abstractmethod
    def class_sums(self, bottom: Floats) -> Floats:
        """Return each class's sum to the client. Shards do not wait, and get nothing."""

    def largest(self, values: Floats) -> float:
        return float(self.pooled(lambda: float(values.max(initial=0.0)), max))

    def total(self, values: Floats | Flags) -> float:
        return float(self.pooled(lambda: float(values.sum()), operator.add))

    def union(self, items: Iterable[Any]) -> list[Any]:
        return sorted(self.pooled(lambda: set(items), operator.or_))

    def medians(self, samples: Sequence[Floats]) -> list[float | None]:
        """Positive floats are in the order of their bits, so find the middle two digit by digit."""
        # For each of those: its sample, its digits so far, and its rank among those that have them.
        sought = [(k, 0, 0) for k in range(len(samples)) for _ in range(2)]
        for shift in range(64 - _DIGIT_BITS, -1, -_DIGIT_BITS):
            known = sorted({(k, digits) for k, digits, _ in sought})
            counted = self.pooled(partial(_next_digits, samples, known, shift), _joined)
            for place, (k, digits, rank) in enumerate(sought):
                next_digits, counts = counted[k, digits]
                if shift == 64 - _DIGIT_BITS:
                    rank = (int(counts.sum()) - 1 + place % 2) // 2
                if len(counts):
                    ends = np.cumsum(counts)
                    at = int(np.searchsorted(ends, rank, side="right"))
                    rank -= int(ends[at] - counts[at])
                    sought[place] = k, digits << _DIGIT_BITS | int(next_digits[at]), rank
        middle = np.array([digits for _, digits, _ in sought], np.uint64).view(np.float64)
        return [float(pair.mean()) or None for pair in middle.reshape(-1, 2)]


def _next_digits(
    samples: Sequence[Floats], known: list[tuple[int, int]], shift: int
) -> dict[tuple[int, int], Histogram]:
    histograms = {}
    for k, digits in known:
        bits = np.ascontiguousarray(samples[k]).view(np.uint64) >> np.uint64(shift)
        bits = bits[bits >> np.uint64(_DIGIT_BITS) == digits].astype(np.uint16)
        histograms[k, digits] = _sparse(np.bincount(bits))
    return histograms


def _sparse(counts: Integers) -> Histogram:
    return np.flatnonzero(counts).astype(np.uint16), counts[counts > 0].astype(np.int64)


def _joined(
    one: dict[tuple[int, int], Histogram], other: dict[tuple[int, int], Histogram]
) -> dict[tuple[int, int], Histogram]:
    pairs = {key: map(np.concatenate, zip(one[key], other[key], strict=True)) for key in one}
    return {key: _sparse(np.bincount(*both)) for key, both in pairs.items()}


class ShardScope(SharedScope):
    """The series of `structure`, which is the stored shard's own or that without time."""

    def __init__(self, stored: StoredShard, structure: Structure, turn: Turn) -> None:
        self._stored, self._structure, self._turn = stored, structure, turn
        self.n_aggregates, self.n_series = structure.n_aggregates, structure.n_series

    def pooled(self, own: Callable[[], Any], combine: Callable[[Any, Any], Any]) -> Any:
        self._turn.tell(lambda: Pooled(own(), combine))
        return self._turn.answer()

    def client_total(self, values: Floats) -> Floats:
        self._turn.tell(lambda: Pooled(values, operator.add))
        return values

    def class_sums(self, bottom: Floats) -> Floats:
        def sums() -> ByClass:
            of, count = self._bottom_classes
            return self._by_class(np.asarray(np.bincount(of, bottom, count), float), np.add, 0.0)

        self._turn.tell(sums)
        return np.empty(0)

    def series_levels(self) -> Integers:
        arrays = self._stored.arrays
        return arrays["patterns"][arrays["classes"]]

    def extents(self) -> Floats:
        extents = self._structure.extents()
        self.class_sums(extents[self.n_aggregates :])
        return extents

    def sum_up(self, bottom: Floats) -> Floats:
        self.class_sums(bottom)
        return self._structure.sum_up(bottom)

    def spread_down(self, values: Floats) -> Floats:
        self._turn.tell(lambda: Pooled(0, max))
        return self._from_client() + self._structure.spread_down(values)

    def least_overlapping(self, values: Floats) -> Floats:
        least, first = self._structure.least_overlapping(values), self.n_aggregates

        def minima() -> ByClass:
            of, count = self._bottom_classes
            np.minimum.at(own := np.full(count, np.inf), of, least[first:])
            return self._by_class(own, np.minimum, np.inf)

        self._turn.tell(minima)
        return np.minimum(least, _least_beneath(self._structure.graph, self._from_client()))

    @cached_property
    def _bottom_classes(self) -> tuple[Integers, int]:
        classes = self._stored.classes(self._structure)
        return classes.of_bottom, classes.n_bottom_classes

    def _by_class(self, values: Floats, combine: np.ufunc, fill: float) -> ByClass:
        places = self._stored.places(len(values))
        return ByClass(places, values, self._stored.whole_count(len(values)), combine, fill)

    def _from_client(self) -> Floats:
        """Return the answer for the class of each bottom series."""
        answer: Floats = self._turn.answer()
        of, count = self._bottom_classes
        return answer[self._stored.places(count)][of]


class CouplingScope(SharedScope):
    """The coupling rows, or their series, which have these `levels`. All are aggregates."""

    def __init__(self, coarse: Coarse, levels: Integers, conversation: Conversation) -> None:
        self._coarse, self._levels, self._conversation = coarse, levels, conversation
        self.n_aggregates = self.n_series = len(coarse.rows)

    def pooled(self, own: Callable[[], Any], combine: Callable[[Any, Any], Any]) -> Any:
        pooled = combine(self._conversation.hear(), own())
        self._conversation.answer(pooled)
        return pooled

    def total(self, values: Floats | Flags) -> float:
        return super().total(np.sort(1.0 * values))  # so that the order of the rows changes no bit

    def client_total(self, values: Floats) -> Floats:
        return np.asarray(self._conversation.hear() + values)

    def class_sums(self, bottom: Floats) -> Floats:
        return np.asarray(self._conversation.hear())

    def series_levels(self) -> Integers:
        return self._levels

    def extents(self) -> Floats:
        sums = self.sum_up(np.empty(0))
        return np.where(sums > 0, sums, 1.0)

    def sum_up(self, bottom: Floats) -> Floats:
        coarse = self._coarse
        return coarse.structure.sum_up(self.class_sums(bottom)[coarse.bottom_class])[coarse.rows]

    def spread_down(self, values: Floats) -> Floats:
        self._conversation.hear()
        self._answer(self._coarse.structure.spread_down(self._placed(values, 0.0)))
        return np.empty(0)

    def least_overlapping(self, values: Floats) -> Floats:
        structure, rows = self._coarse.structure, self._coarse.rows
        within = self._conversation.hear()[self._coarse.bottom_class]
        least = structure.least_overlapping(self._placed(values, np.inf))
        self._answer(least[structure.n_aggregates :])
        return np.minimum(least, _least_beneath(structure.graph, within))[rows]

    def _placed(self, values: Floats, fill: float) -> Floats:
        placed = np.full(self._coarse.structure.n_aggregates, fill)
        placed[self._coarse.rows] = values
        return placed

    def _answer(self, bottom: Floats) -> None:
        by_class = np.zeros(self._coarse.n_bottom_classes)
        by_class[self._coarse.bottom_class] = bottom
        self._conversation.answer_by_class(by_class)


@kernel
def _least_beneath(graph: SumGraph, bottom: Floats) -> Floats:
    """Return, for each series, the least value of its bottom series."""
    first, start, into = graph.n_aggregates, graph.start, graph.into
    least = np.full(len(start) - 1, np.inf)
    for i in range(first, len(least)):
        least[i] = bottom[i - first]
        for e in range(start[i], start[i + 1]):
            least[into[e]] = min(least[into[e]], least[i])
    for e in range(len(graph.part)):
        least[into[e]] = min(least[into[e]], least[graph.part[e]])
    return least
