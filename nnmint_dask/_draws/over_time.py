"""The `hierarchy` dependence of a stretch: one correlation between series, and one over time.

Two cells have the correlation ρ_series if their series differ, times ρ_time if their pieces do.
"""

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._draws.chance import normal_noise, series_streams, shuffled_scores, stream
from nnmint_dask._hierarchy.graph import spread_down
from nnmint_dask._hierarchy.product import ProductStructure


def correlation_between(observed: float, apart: float, together: float) -> float:
    """Return the ρ that gives a sum its `observed` variance: `apart` at 0, and `together` at 1."""
    if not together > apart:
        return 0.0
    return float(np.clip((observed - apart) / (together - apart), 0.0, 1.0))


class CellGuide:
    """Normal numbers that give cells their ranks. An aggregate's `variances` may be NaN."""

    def __init__(
        self,
        product: ProductStructure,
        variances: Floats,
        streams: Integers,
        source: np.uint64,
        count: int,
    ) -> None:
        self._first, self._streams = product.n_aggregates, streams
        self._piece, self._series = np.nonzero(product.cells)
        rows = product.on_grid(variances[: self._first], np.nan)
        cells = np.zeros(product.cells.shape)
        cells[product.cells] = np.sqrt(variances[self._first :])
        over_time = _over_time(product, rows, cells)
        between = _between_series(product, rows, cells, over_time)

        own = np.empty(product.series.n_bottom, np.uint64)
        own[self._series] = streams[self._first :]  # that of each series' last cell
        self._series_streams = series_streams(own, source)
        sources = np.array([stream(int(source), k) for k in range(len(cells) + 1)])
        scores = np.sqrt(between) * shuffled_scores(sources, count)
        self._common = np.sqrt(over_time) * scores[-1] + np.sqrt(1 - over_time) * scores[:-1]
        self._scales = np.sqrt((1 - between) * np.array([over_time, 1 - over_time]))

    def __call__(self, some: slice) -> Floats:
        cells, none = slice(some.start - self._first, some.stop - self._first), self._common[0] * 0
        guide = normal_noise(self._series_streams[self._series[cells]], none, self._scales[0])
        guide += normal_noise(self._streams[some], none, self._scales[1])
        return guide + self._common[self._piece[cells]]


def _over_time(product: ProductStructure, rows: Floats, cells: Floats) -> float:
    """Fit the shortest rows that have several pieces: the bottom series', or else all others'."""
    (first, end, _, kind), n_aggregates = product.timeline, product.series.n_aggregates
    pieces = np.hstack([np.full((len(cells), n_aggregates), np.nan), cells])
    for k in np.flatnonzero(end - first == 1).tolist():
        own = pieces[first[k], :n_aggregates]
        np.fmax(own, np.sqrt(rows[k, :n_aggregates]), out=own)
    for series in (slice(n_aggregates, None), slice(n_aggregates)):
        for shortest in np.unique(kind).tolist():
            sums = np.zeros(3)
            for k in np.flatnonzero((kind == shortest) & (end - first > 1)).tolist():
                own = pieces[first[k] : end[k], series]
                terms = np.array([rows[k, series], np.square(own).sum(0), own.sum(0) ** 2])
                sums += terms[:, ~np.isnan(terms).any(axis=0)].sum(axis=1)
            if sums.any():
                return correlation_between(*sums)
    return 0.0


def _between_series(
    product: ProductStructure, rows: Floats, cells: Floats, over_time: float
) -> float:
    """Fit the shortest rows of the largest aggregate series."""
    series, (first, end, _, kind) = product.series, product.timeline
    is_known = ~np.isnan(rows[:, : series.n_aggregates])
    if not is_known.any():
        return 0.0
    top = np.argmax(series.sizes * is_known.any(axis=0))
    members = spread_down(series.graph, (np.arange(series.n_aggregates) == top) * 1.0) > 0
    sums = np.zeros(3)
    for k in np.flatnonzero(is_known[:, top] & (kind == kind[is_known[:, top]].min())).tolist():
        own = cells[first[k] : end[k], members]
        apart, together = (
            over_time * np.square(part.sum(axis=0)).sum() + (1 - over_time) * np.square(part).sum()
            for part in (own, own.sum(axis=1))
        )
        sums += rows[k, top], apart, together
    return correlation_between(*sums)
