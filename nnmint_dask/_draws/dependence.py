"""Joins each series' own values into joint draws, by choosing their order."""

from collections.abc import Callable

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._draws.draws import Draws
from nnmint_dask._draws.marginals import Marginals
from nnmint_dask._draws.past import DrawnResiduals
from nnmint_dask._draws.random import (
    normal_noise,
    ranked_like,
    series_streams,
    shuffled_scores,
    stream,
)
from nnmint_dask._hierarchy.graph import spread_down, sum_up
from nnmint_dask._hierarchy.product import ProductStructure
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._solvers.bpv.block.products import add_up

_FEW_DRAWS = 10  # with fewer, a correlation says too little


def join_as_given(draws: Draws, marginals: Marginals, structure: Structure) -> None:
    _join(draws, marginals, structure, lambda series, _: marginals.values(series), False)


def join_by_residuals(
    draws: Draws,
    marginals: Marginals,
    structure: Structure,
    streams: Integers,
    residuals: DrawnResiduals,
) -> None:
    """Give each series the ranks of its residuals; an aggregate without any, those of its sum."""

    def ordered(series: slice, sums: Floats | None) -> Floats:
        guide = residuals.values(series)
        if sums is not None:
            np.copyto(guide, sums, where=residuals.lacking[series, None])
        return ranked_like(marginals.ascending(series), guide, streams[series])

    _join(draws, marginals, structure, ordered, bool(residuals.lacking.any()))


def join_by_hierarchy(
    draws: Draws, marginals: Marginals, structure: Structure, streams: Integers, source: np.uint64
) -> None:
    """Give bottom series the ranks of √ρ f + √(1 − ρ) ε_i, and aggregates those of their sums.

    With ρ, the bottom series' sum varies as much as the total.
    """
    variances = np.empty(structure.n_series)
    draws.each_chunk(lambda series: np.copyto(variances[series], marginals.variances(series)))
    variances[: structure.n_aggregates][marginals.lacking[: structure.n_aggregates]] = np.nan
    guide: Callable[[slice], Floats]
    if isinstance(structure, ProductStructure):
        guide = _CellGuide(structure, variances, streams, source, draws.count)
    else:
        rho = _correlation(structure, variances)
        common = np.sqrt(rho) * shuffled_scores(np.array([source]), draws.count)[0]
        guide = lambda series: normal_noise(streams[series], common, np.sqrt(1 - rho))  # noqa: E731

    def ordered(series: slice, sums: Floats | None) -> Floats:
        ranks = guide(series) if sums is None else sums
        return ranked_like(marginals.ascending(series), ranks, streams[series])

    _join(draws, marginals, structure, ordered, True)


def _join(
    draws: Draws,
    marginals: Marginals,
    structure: Structure,
    ordered: Callable[[slice, Floats | None], Floats],
    needs_sums: bool,
) -> None:
    """Fill `draws` from `ordered`, which for aggregates can have their bottom series' sums.

    An aggregate whose spread is unknown moves as its sum does.
    """
    n_aggregates = structure.n_aggregates
    needs_sums = needs_sums or bool(marginals.lacking[:n_aggregates].any())

    def put_aggregates(series: slice) -> None:
        sums = draws.take(series) if needs_sums else None
        chunk = ordered(series, sums)
        if sums is not None and (unknown := marginals.lacking[series]).any():
            chunk[unknown] += sums[unknown] - np.median(sums[unknown], axis=1, keepdims=True)
        draws.put(series, chunk)

    draws.each_chunk(lambda series: draws.put(series, ordered(series, None)), n_aggregates)
    if needs_sums:
        draws.share(lambda block: add_up(structure.graph, block), list(draws.blocks))
    draws.each_chunk(put_aggregates, 0, n_aggregates)


def _correlation(structure: Structure, variances: Floats) -> float:
    """Without a total, the aggregates in the level of the largest are pooled."""
    own, bottom = np.split(variances, [structure.n_aggregates])
    is_known = ~np.isnan(own)
    if not is_known.any():
        return 0.0
    top = is_known & (structure.level == structure.level[np.argmax(structure.sizes * is_known)])
    apart = sum_up(structure.graph, bottom)[top].sum()
    together = np.square(sum_up(structure.graph, np.sqrt(bottom))[top]).sum()
    return _correlation_between(own[top].sum(), apart, together)


def unrelated_total(structure: Structure, samples: Floats) -> tuple[int, float] | None:
    """Return the largest aggregate and its correlation with its bottom series' sum, if that is nil.

    `samples` is draws × series.
    """
    n_aggregates = structure.n_aggregates
    is_known = ~np.isnan(samples[:, :n_aggregates]).any(axis=0)
    if len(samples) < _FEW_DRAWS or not is_known.any():
        return None
    total = int(np.argmax(structure.sizes * is_known))
    sums = np.array([sum_up(structure.graph, draw[n_aggregates:])[total] for draw in samples])
    if not (np.ptp(sums) > 0 and np.ptp(samples[:, total]) > 0):
        return None
    correlation = float(np.corrcoef(sums, samples[:, total])[0, 1])
    return (total, correlation) if correlation < min(0.4, 3 / np.sqrt(len(samples))) else None


def _correlation_between(observed: float, apart: float, together: float) -> float:
    """Return the ρ that gives a sum its `observed` variance: `apart` at 0, and `together` at 1."""
    if not together > apart:
        return 0.0
    return float(np.clip((observed - apart) / (together - apart), 0.0, 1.0))


class _CellGuide:
    """Normal numbers that give cells their ranks. An aggregate's `variances` may be NaN.

    Two cells have the correlation ρ_series if their series differ, times ρ_time if their
    intervals do.
    """

    def __init__(
        self,
        product: ProductStructure,
        variances: Floats,
        streams: Integers,
        source: np.uint64,
        count: int,
    ) -> None:
        self._first, self._streams = product.n_aggregates, streams
        self._interval, self._series = np.nonzero(product.cells)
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
        return guide + self._common[self._interval[cells]]


def _over_time(product: ProductStructure, rows: Floats, cells: Floats) -> float:
    """Fit the shortest rows of several intervals: the bottom series', or else all others'."""
    (first, end, _, kind), n_aggregates = product.timeline, product.series.n_aggregates
    intervals = np.hstack([np.full((len(cells), n_aggregates), np.nan), cells])
    for k in np.flatnonzero(end - first == 1).tolist():
        own = intervals[first[k], :n_aggregates]
        np.fmax(own, np.sqrt(rows[k, :n_aggregates]), out=own)
    for series in (slice(n_aggregates, None), slice(n_aggregates)):
        for shortest in np.unique(kind).tolist():
            sums = np.zeros(3)
            for k in np.flatnonzero((kind == shortest) & (end - first > 1)).tolist():
                own = intervals[first[k] : end[k], series]
                terms = np.array([rows[k, series], np.square(own).sum(0), own.sum(0) ** 2])
                sums += terms[:, ~np.isnan(terms).any(axis=0)].sum(axis=1)
            if sums.any():
                return _correlation_between(*sums)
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
    return _correlation_between(*sums)
