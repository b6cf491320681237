"""The few series that score highest on something, across tasks."""

from dataclasses import dataclass, field

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._review.reading import OutputHorizons


@dataclass(frozen=True)
class RankedSeries:
    """A series, at the time when it scored highest."""

    score: float
    identity: tuple[bytes, bytes]  # its group's, and its own within the group
    name: str
    time: str
    base: float
    reconciled: float
    has_base: bool  # if not, `base` stands in for it


@dataclass
class TopSeries:
    """The `places` series with the highest scores so far, best first."""

    places: int
    best: list[RankedSeries] = field(default_factory=list)

    def record(
        self, horizons: OutputHorizons, model: int, scores: Floats, base: Floats | None = None
    ) -> None:
        """Rank each series by its highest score over the horizons. Only positive scores count.

        `base` has the base forecasts to show, if they are not the output's.
        """
        scores = horizons.masked(scores, 0.0)
        peaks = scores.max(axis=0)
        cutoff = self.best[-1].score if len(self.best) == self.places else 0.0
        above = np.flatnonzero(peaks > cutoff)
        if len(above) > self.places:
            above = above[np.argpartition(peaks[above], -self.places)[-self.places :]]
        if len(above):
            self.add([_ranked(horizons, model, k, scores, base) for k in above.tolist()])

    def add(self, others: list[RankedSeries]) -> None:
        # Ties go by name, so that the order in which tasks end changes nothing.
        ordered = sorted([*self.best, *others], key=lambda one: (-one.score, one.name, one.time))
        distinct: dict[tuple[bytes, bytes], RankedSeries] = {}
        for ranked in ordered:
            distinct.setdefault(ranked.identity, ranked)
        self.best = list(distinct.values())[: self.places]


def _ranked(
    horizons: OutputHorizons, model: int, series: int, scores: Floats, base: Floats | None
) -> RankedSeries:
    horizon = int(scores[:, series].argmax())
    row = horizons.rows[horizon, series]
    own = float(horizons.columns.base[model][row])
    return RankedSeries(
        score=float(scores[horizon, series]),
        identity=(horizons.group.tobytes(), horizons.catalog.index.keys[series].tobytes()),
        name=_name(horizons, series),
        time=horizons.times[horizon],
        base=own if base is None else float(base[horizon, series]),
        reconciled=float(horizons.columns.reconciled[model][row]),
        has_base=not np.isnan(own),
    )


def _name(horizons: OutputHorizons, series: int) -> str:
    """Return, say, 'country DE · store 007 · item-12'. A label may say what it is by itself."""
    options = horizons.part.options

    def worded(column: str, label: str) -> str:
        is_clear = label.casefold().startswith(column.casefold()) or column == options.id
        return label if is_clear else f"{column} {label}"

    group = [worded(*cell) for cell in horizons.labels(series, options.axes.group).items()]
    keys = [
        worded(column, label)
        for column, label in horizons.labels(series, options.axes.series).items()
        if label not in options.axes.total_labels
    ]
    return " · ".join([*group, *(keys or ["total"])])
