"""The few series that score highest on something, across blocks and tasks."""

from dataclasses import dataclass, field

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._review.reading import Block


@dataclass(frozen=True)
class Leader:
    """A series, at the time when it scored highest."""

    score: float
    group_identity: bytes
    series_identity: bytes
    name: str
    time: str
    base: float
    reconciled: float

    @property
    def identity(self) -> tuple[bytes, bytes]:
        return self.group_identity, self.series_identity


@dataclass
class Leaders:
    places: int
    best: list[Leader] = field(default_factory=list)

    def record(self, block: Block, model: int, scores: Floats) -> None:
        """Only positive scores count."""
        peaks = scores.max(axis=0)
        cutoff = self.best[-1].score if len(self.best) == self.places else 0.0
        above = np.flatnonzero(peaks > cutoff)
        if len(above) > self.places:
            above = above[np.argpartition(peaks[above], -self.places)[-self.places :]]
        if len(above):
            self.add([_leader(block, model, series, scores) for series in above.tolist()])

    def add(self, others: list[Leader]) -> None:
        # Ties go by name, so that the order in which tasks end changes nothing.
        ranked = sorted([*self.best, *others], key=lambda one: (-one.score, one.name, one.time))
        distinct: dict[tuple[bytes, bytes], Leader] = {}
        for leader in ranked:
            distinct.setdefault(leader.identity, leader)
        self.best = list(distinct.values())[: self.places]


def _leader(block: Block, model: int, series: int, scores: Floats) -> Leader:
    horizon = int(scores[:, series].argmax())
    row = block.rows[horizon, series]
    return Leader(
        float(scores[horizon, series]),
        block.group.tobytes(),
        block.catalog.index.keys[series].tobytes(),
        _name(block, series),
        block.times[horizon],
        float(block.contents.bases[model][row]),
        float(block.contents.reconciled[model][row]),
    )


def _name(block: Block, series: int) -> str:
    """Return, say, 'country DE · store 007 · item-12'. A label may say what it is by itself."""
    options = block.options

    def worded(column: str, label: str) -> str:
        is_clear = label.casefold().startswith(column.casefold()) or column == options.id
        return label if is_clear else f"{column} {label}"

    group = [worded(*cell) for cell in block.labels(series, options.group).items()]
    own = [
        worded(column, label)
        for column, label in block.labels(series, options.series_columns).items()
        if label not in options.total_labels
    ]
    return " · ".join([*group, *(own or ["total"])])
