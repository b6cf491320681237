"""What reconciliation did to one value column, as a summary that adds up across tasks."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._review.evaluate.accuracy import error_terms
from nnmint_dask._review.evaluate.sums import Totals
from nnmint_dask._review.reading import Block
from nnmint_dask._review.report.top_series import Leader, Leaders

_LISTED_SERIES = 8


class Movement(NamedTuple):
    """Sums over some forecasts. Those without a base forecast count in the first three only."""

    forecasts: float
    aggregates: float
    negative_after: float
    negative_before: float
    zeroed: float
    volume: float  # |base|
    moved: float  # |reconciled − base|
    net: float  # reconciled − base
    aggregate_volume: float
    gap: float  # |base − the sum of its bottom series' base|


class TracePoint(NamedTuple):
    base: float
    reconciled: float
    actual: float


@dataclass
class Changes:
    followed: list[Leader]  # the series to trace over time
    movement: Totals = field(default_factory=Totals)
    errors: Totals = field(default_factory=Totals)
    aggregates: Leaders = field(default_factory=lambda: Leaders(_LISTED_SERIES))
    bottom: Leaders = field(default_factory=lambda: Leaders(_LISTED_SERIES))
    zeroed: Leaders = field(default_factory=lambda: Leaders(_LISTED_SERIES))
    traces: dict[int, dict[str, TracePoint]] = field(default_factory=dict)  # by place in `followed`

    def record(self, block: Block, model: int, actual: Floats | None) -> None:
        base, reconciled = block.base(model), block.reconciled(model)
        is_aggregate = np.arange(base.shape[1]) < block.n_aggregates
        self.movement.record(block, _movement_terms(block, base, reconciled, is_aggregate))
        if actual is not None:
            self.errors.record(block, error_terms(base, reconciled, actual))
        distance = np.where(np.isnan(base), 0.0, np.abs(reconciled - base))
        self.aggregates.record(block, model, distance * is_aggregate)
        self.bottom.record(block, model, distance * ~is_aggregate)
        self.zeroed.record(block, model, distance * (reconciled == 0))
        for place, series in self._followed_in(block):
            seen = np.full(len(base), np.nan) if actual is None else actual[:, series]
            points = map(TracePoint, base[:, series], reconciled[:, series], seen)
            self.traces.setdefault(place, {}).update(zip(block.times, points, strict=True))

    def _followed_in(self, block: Block) -> Iterator[tuple[int, int]]:
        for place, leader in enumerate(self.followed):
            if leader.group_identity == block.group.tobytes():
                identity = np.frombuffer(leader.series_identity, np.uint64).reshape(1, 2).copy()
                if (series := int(block.catalog.index.find(identity)[0])) >= 0:
                    yield place, series

    def add(self, other: "Changes") -> None:
        self.movement.add(other.movement)
        self.errors.add(other.errors)
        self.aggregates.add(other.aggregates.best)
        self.bottom.add(other.bottom.best)
        self.zeroed.add(other.zeroed.best)
        for place, points in other.traces.items():
            self.traces.setdefault(place, {}).update(points)


def _movement_terms(
    block: Block, base: Floats, reconciled: Floats, is_aggregate: Flags
) -> Iterator[Floats | Flags]:
    """Yield the terms of `Movement`, in its order."""
    has_base = ~np.isnan(base)
    given = np.where(has_base, base, 0.0)
    change = (reconciled - given) * has_base
    yield np.ones(base.shape)
    yield np.broadcast_to(is_aggregate, base.shape)
    yield reconciled < 0
    yield given < 0
    yield (reconciled == 0) & (given != 0)
    yield np.abs(given)
    yield np.abs(change)
    yield change
    yield np.abs(given) * is_aggregate
    yield np.abs(given - block.summed_up(given)) * has_base
