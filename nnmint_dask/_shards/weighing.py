"""Finds W for the shards and the coupling rows, by the rules of `_weights`.

Passes gather what those rules need of the whole problem: largest values, medians, and sums and
minima by class. Each shard then stores its own variances.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import least_overlapping
from nnmint_dask._hierarchy.product import ProductStructure
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._shards.coupling_rows import CoarseHierarchy, CouplingRows
from nnmint_dask._shards.passes import Passes, Share, by_class
from nnmint_dask._shards.residuals import StoredResiduals
from nnmint_dask._shards.stored import COUPLING, StoredShard, load, save
from nnmint_dask._solvers.coupled.coupling import Coarse
from nnmint_dask._tables.periods import timeline_of
from nnmint_dask._weights import interval
from nnmint_dask._weights.covariance import Covariance
from nnmint_dask._weights.forecast import SizeRule
from nnmint_dask._weights.periods import first_source, over_time
from nnmint_dask._weights.variance import (
    Estimates,
    all_new_fault,
    clear_negligible,
    clear_too_sure,
    mean_squares,
    only_live,
)

_DIGIT_BITS = 16  # of a median, found in one pass
_KINDS = 1_009  # more than a problem has of periods

_Estimating = Callable[[StoredShard], Estimates]


class Weights(NamedTuple):
    file: str  # the name of each shard's variances
    variance: Floats  # of the coupling rows
    floored: int = 0
    imputed: int = 0


class _Kind(NamedTuple):
    """A kind of period, and the rank of the source of its residuals."""

    number: int
    rank: float


@dataclass(frozen=True)
class Weighing:
    """That of one value column. A `SeriesFault` names series without an axis of time."""

    passes: Passes
    rows: CouplingRows
    coarse: CoarseHierarchy
    model: int
    base: Floats  # of the coupling rows

    def by_structure(self) -> Weights:
        (sums,) = self.passes.reduce(_weigh_by_structure, file := f"variance-{self.model}")
        is_summed = self.rows.options.weights == "wls_struct"
        ones = np.ones(len(self.base))
        return Weights(file, _extents(self.coarse.of_rows, sums) if is_summed else ones)

    def by_forecasts(self, largest: float) -> Weights:
        coarse, size = self.coarse.of_rows, np.abs(np.nan_to_num(self.base)) / largest
        (total, count), least = self.passes.reduce(_measure_sizes, self.model, largest)
        total += np.sort(size).sum()  # so that the order of the rows changes no bit
        rule = SizeRule(largest, total / (count + np.count_nonzero(size) or 1))
        nearby, above = self._least_live(coarse, size, least)
        file, variance = f"variance-{self.model}", rule.floored(size, nearby)
        (sums,) = self.passes.reduce(_weigh_by_forecasts, self.model, rule, above, file)
        rule.raise_sums(variance, coarse.sum_up(sums))
        return Weights(file, variance)

    def by_intervals(self, given: Floats) -> Weights:
        """`given` are the variances of the coupling rows' intervals."""
        passes, coarse, rows = self.passes, self.coarse.of_rows, self.rows
        largest, sizes, new_levels = passes.reduce(_survey_intervals, self.model)
        kind = timeline_of(rows.overlap).kind[rows.period] if rows.overlap else 0
        size, level = _extents(coarse, sizes), _level(rows.patterns, kind)
        if (largest := np.nanmax(given / size, initial=largest)) < 0:
            raise interval.no_interval_fault()
        levels = np.union1d(new_levels, level[np.isnan(given)]).tolist()
        own = interval.estimates(given, size, level, largest, levels)
        of_shard = partial(_interval_estimates, self.model, largest, levels)
        medians = _medians(own.samples(), partial(passes.reduce, _count_digits, of_shard))
        (sums,) = passes.reduce(_floor, of_shard, medians, file := f"variance-{self.model}")
        own.raise_sums(variance := interval.floored(own, medians), coarse.sum_up(sums))
        return Weights(file, variance)

    def by_residuals(self, residuals: Mapping[int, StoredResiduals]) -> Weights:
        """`residuals` are by shard number."""
        rows, count = self.rows, len(self.rows.series_rows)
        if not rows.overlap:
            weights = self._estimate(residuals, None, np.ones(count, bool))
            return weights._replace(variance=weights.variance[rows.series])
        kind_of, kinds = timeline_of(rows.overlap).kind[rows.period], range(len(rows.overlap.kinds))
        has_rows = [np.bincount(rows.series[kind_of == k], minlength=count) > 0 for k in kinds]
        weighed, ranks = self.passes.reduce(_survey_kinds, self.model, each=residuals)
        ranks = np.minimum(ranks, _ranks(residuals[COUPLING], has_rows))
        variance, by_kind = np.ones(len(kind_of)), {}
        for k in np.union1d(weighed, kind_of[~np.isnan(self.base)]).tolist():
            by_kind[k] = weights = self._estimate(residuals, _Kind(k, ranks[k]), has_rows[k])
            variance[kind_of == k] = weights.variance[rows.series[kind_of == k]]
        files = {k: weights.file for k, weights in by_kind.items()}
        self.passes.reduce(_weigh_over_time, files, file := f"variance-{self.model}")
        counts = np.max([weights[2:] for weights in by_kind.values()], axis=0)
        return Weights(file, variance, *counts.tolist())

    def _estimate(
        self, residuals: Mapping[int, StoredResiduals], kind: _Kind | None, has_rows: Flags
    ) -> Weights:
        """Return the variances of the series, with periods for one kind."""
        passes, coarse, rows = self.passes, self.coarse.of_series, self.rows
        name = f"{self.model}-{kind.number if kind else 'all'}"
        observed, is_new = mean_squares(residuals[COUPLING].sums(has_rows, *kind or ()))
        largest, sizes, new_levels, n_known, imputed = passes.reduce(
            _observe, name, kind, each=residuals
        )
        if is_new.all() and not n_known:
            raise all_new_fault()
        size, level = _extents(coarse, sizes), rows.patterns[rows.series_rows]
        clear_negligible(observed, largest := (observed / size).max(initial=largest))
        sums, least, n_live, count = passes.reduce(_clear_dead, name, largest)
        passes.remove(shard.path(f"observed-{name}") for shard in passes.shards)
        clear_too_sure(observed, coarse.sum_up(sums))
        if n_live == count and observed.all():
            return Weights(f"live-{name}", observed)

        levels = np.union1d(new_levels, level[is_new]).tolist()
        own = Estimates(observed, is_new, size, level, levels)
        medians = _medians(
            own.samples(), partial(passes.reduce, _count_digits, partial(_estimates, name, levels))
        )
        nearby, above = self._least_live(coarse, observed, least)
        (sums,) = passes.reduce(_fill, name, levels, medians, above)
        passes.remove(shard.path(f"live-{name}") for shard in passes.shards)
        own.raise_sums(variance := own.filled(medians, nearby), coarse.sum_up(sums))
        floored = n_known - n_live + ((observed == 0) & ~is_new).sum()
        imputed += (is_new & has_rows).sum()
        return Weights(f"filled-{name}", variance, int(floored), int(imputed))

    def _least_live(self, coarse: Coarse, values: Floats, least: Floats) -> tuple[Floats, str]:
        """Return the least value other than 0 of an aggregate that overlaps each coupling row.

        `least` is what the shards' aggregates give each class. The path has what these rows do.
        """
        graph, first = coarse.structure.graph, coarse.structure.n_aggregates
        live = coarse.placed(only_live(values), np.inf, least[coarse.bottom_class])
        above = coarse.by_class(least_overlapping(graph, live[:first])[first:])
        return least_overlapping(graph, live)[coarse.rows], self.passes.send(above)


def _extents(coarse: Coarse, by_class: Floats) -> Floats:
    sums = coarse.sum_up(by_class)
    return np.where(sums > 0, sums, 1.0)


def _least_by_class(stored: StoredShard, structure: Structure, values: Floats) -> Share:
    least = least_overlapping(structure.graph, only_live(values[: structure.n_aggregates]))
    return by_class(stored, structure, least, np.minimum)


def _least_nearby(stored: StoredShard, structure: Structure, values: Floats, above: str) -> Floats:
    live = only_live(values[: structure.n_aggregates])
    return least_overlapping(
        structure.graph, np.append(live, stored.from_classes(above, structure))
    )


def _keep(stored: StoredShard, structure: Structure, variance: Floats, file: str) -> list[Share]:
    save(stored.shard.path(file), {"variance": variance})
    return [by_class(stored, structure, variance)]


def _weigh_by_structure(stored: StoredShard, file: str) -> list[Share]:
    covariance = stored.shard.options.weighting.covariance(stored.structure, None)
    return _keep(stored, stored.structure, covariance.variance, file)


def _sizes(stored: StoredShard, model: int, largest: float) -> Floats:
    return np.abs(np.nan_to_num(stored.given(model)[0])) / largest


def _measure_sizes(stored: StoredShard, model: int, largest: float) -> list[Share]:
    size = _sizes(stored, model, largest)
    total = Share((size.sum(), np.count_nonzero(size)))
    return [total, _least_by_class(stored, stored.structure, size)]


def _weigh_by_forecasts(
    stored: StoredShard, model: int, rule: SizeRule, above: str, file: str
) -> list[Share]:
    structure, size = stored.structure, _sizes(stored, model, rule.largest)
    variance = rule.floored(size, _least_nearby(stored, structure, size, above))
    rule.raise_sums(variance, structure.sum_up(variance[structure.n_aggregates :]))
    return _keep(stored, structure, variance, file)


def _level(patterns: Integers, kind: Integers | int) -> Integers:
    """Number the levels of aggregates alike in every shard, by their keys and kind of period."""
    return patterns.astype(np.int64) * _KINDS + kind


def _intervals(stored: StoredShard, model: int) -> tuple[Floats, Floats, Integers]:
    """Return the variances of the intervals, how much each series sums, and its level."""
    structure, patterns = stored.structure, stored.levels
    if isinstance(structure, ProductStructure):
        level = structure.of_sums(_level(patterns, structure.timeline.kind[:, None]))
    else:
        level = _level(patterns[: structure.n_aggregates], 0)
    given = load(stored.shard.path(f"intervals-{model}"))["variance"]
    return given, structure.extents(), np.append(level, np.full(structure.n_bottom, -1))


def _survey_intervals(stored: StoredShard, model: int) -> list[Share]:
    given, size, level = _intervals(stored, model)
    return [
        Share(np.nanmax(given / size, initial=-1.0), max),
        by_class(stored, stored.structure, size),
        Share(np.unique(level[np.isnan(given)]), np.union1d),
    ]


def _interval_estimates(
    model: int, largest: float, new_levels: list[int], stored: StoredShard
) -> Estimates:
    return interval.estimates(*_intervals(stored, model), largest, new_levels)


def _floor(
    stored: StoredShard, estimates: _Estimating, medians: list[float], file: str
) -> list[Share]:
    structure, own = stored.structure, estimates(stored)
    variance = interval.floored(own, medians)
    own.raise_sums(variance, structure.sum_up(variance[structure.n_aggregates :]))
    return _keep(stored, structure, variance, file)


def _has_rows(stored: StoredShard, kind: int) -> Flags:
    """Mark the series that have a row of this kind."""
    return np.asarray(stored.rows["has_rows"][stored.arrays["kind"] == kind].any(axis=0))


def _ranks(residuals: StoredResiduals, has_rows: Sequence[Flags]) -> list[float]:
    past = residuals.history()
    return [first_source(like, past, has_rows[k]) for k, like in enumerate(residuals.likes)]


def _survey_kinds(stored: StoredShard, model: int, residuals: StoredResiduals) -> list[Share]:
    """Find the kinds that give a forecast or a cell, and the best source of each's residuals."""
    product, kind, base = stored.structure, stored.arrays["kind"], stored.given(model)[0]
    assert isinstance(product, ProductStructure)
    of_sums = product.of_sums(kind[:, None])[~np.isnan(base[: product.n_aggregates])]
    of_cells = kind[product.of_cells(stored.rows["source"])]
    weighed = np.flatnonzero(np.bincount(np.append(of_sums, of_cells)))
    ranks = _ranks(residuals, [_has_rows(stored, k) for k in range(len(residuals.likes))])
    return [Share(weighed, np.union1d), Share(ranks, np.minimum)]


def _weigh_over_time(stored: StoredShard, files: dict[int, str], file: str) -> list[Share]:
    assert isinstance(stored.structure, ProductStructure)
    by_kind = {k: Covariance(load(stored.shard.path(own))["variance"]) for k, own in files.items()}
    cells = (stored.rows[name] for name in ("source", "hidden", "shares"))
    variance = over_time(stored.structure, by_kind, *cells).variance
    save(stored.shard.path(file), {"variance": variance})
    return []


def _observe(
    stored: StoredShard, name: str, kind: _Kind | None, residuals: StoredResiduals
) -> list[Share]:
    size = stored.series.extents()
    has_rows = _has_rows(stored, kind.number) if kind else np.ones(len(size), bool)
    observed, is_new = mean_squares(residuals.sums(has_rows, *kind or ()))
    save(stored.shard.path(f"observed-{name}"), {"variance": observed, "is_new": is_new})
    return [
        Share((observed / size).max(), max),
        by_class(stored, stored.series, size),
        Share(np.unique(stored.levels[is_new]), np.union1d),
        Share((~is_new).sum()),
        Share((is_new & has_rows).sum()),
    ]


def _clear_dead(stored: StoredShard, name: str, largest: float) -> list[Share]:
    series, arrays = stored.series, load(stored.shard.path(f"observed-{name}"))
    clear_negligible(observed := arrays["variance"], largest)
    clear_too_sure(observed, series.sum_up(observed[series.n_aggregates :]))
    save(stored.shard.path(f"live-{name}"), arrays)
    counts = Share(np.count_nonzero(observed)), Share(len(observed))
    return [by_class(stored, series, observed), _least_by_class(stored, series, observed), *counts]


def _estimates(name: str, new_levels: list[int], stored: StoredShard) -> Estimates:
    arrays, size = load(stored.shard.path(f"live-{name}")), stored.series.extents()
    return Estimates(arrays["variance"], arrays["is_new"], size, stored.levels, new_levels)


def _fill(
    stored: StoredShard, name: str, new_levels: list[int], medians: list[float], above: str
) -> list[Share]:
    series, own = stored.series, _estimates(name, new_levels, stored)
    variance = own.filled(medians, _least_nearby(stored, series, own.observed, above))
    own.raise_sums(variance, series.sum_up(variance[series.n_aggregates :]))
    return _keep(stored, series, variance, f"filled-{name}")


def _medians(own: list[Floats], count_in_shards: Callable[..., list[Floats]]) -> list[float]:
    """Return the median of each sample, of which the client has its `own` part. It is 0 if empty.

    Positive floats are in the order of their bits, so the middle two are found digit by digit.
    """
    # For each of those: its sample, its digits so far, and its rank among those that have them.
    sought = [(k, 0, 0) for k in range(len(own)) for _ in range(2)]
    for shift in range(64 - _DIGIT_BITS, -1, -_DIGIT_BITS):
        known = sorted({(k, digits) for k, digits, _ in sought})
        shares = _next_digits(own, known, shift)
        counted = dict(
            zip(known, map(Share.joined, shares, count_in_shards(known, shift)), strict=True)
        )
        for place, (k, digits, rank) in enumerate(sought):
            ends = np.cumsum(counts := counted[k, digits])
            if shift == 64 - _DIGIT_BITS:
                rank = (int(ends[-1]) - 1 + place % 2) // 2
            if ends[-1]:
                digit = int(np.searchsorted(ends, rank, side="right"))
                rank -= int(ends[digit] - counts[digit])
                sought[place] = k, digits << _DIGIT_BITS | digit, rank
    middle = np.array([digits for _, digits, _ in sought], np.uint64).view(np.float64)
    return [float(pair.mean()) for pair in middle.reshape(-1, 2)]


def _count_digits(
    stored: StoredShard, estimates: _Estimating, known: list[tuple[int, int]], shift: int
) -> list[Share]:
    return _next_digits(estimates(stored).samples(), known, shift)


def _next_digits(samples: list[Floats], known: list[tuple[int, int]], shift: int) -> list[Share]:
    """Count the next digits of the values that start with the `known` ones of their sample."""
    shares = []
    for k, digits in known:
        bits = np.ascontiguousarray(samples[k]).view(np.uint64) >> np.uint64(shift)
        counts = np.bincount(bits[bits >> np.uint64(_DIGIT_BITS) == digits].astype(np.uint16))
        places: Integers = np.flatnonzero(counts).astype(np.uint16)
        shares.append(Share(counts[places], np.add, places, 2**_DIGIT_BITS))
    return shares
