"""Checks the arrays that `solve` is given, and puts them in the solvers' order of series."""

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._draws.distribution import Distribution, Setting
from nnmint_dask._errors import InputError, NnmintError, OptionError, SeriesFault
from nnmint_dask._hierarchy.hierarchy import Hierarchy
from nnmint_dask._jit import kernel
from nnmint_dask._options import DrawOptions, SamplingPlan, SolverOptions, TopDownOptions
from nnmint_dask._options import parsers as parse
from nnmint_dask._registry import Weighting
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.methods import Reconciled
from nnmint_dask._solvers.system import System
from nnmint_dask._solvers.top_down import (
    MAX_SUMMAND,
    SplitSystem,
    require_history,
    series_depths,
    split_at_depth,
)
from nnmint_dask._tables.sequence import (
    Past,
    Problems,
    Series,
    SeriesResiduals,
    past_for_draws,
    weighted,
)
from nnmint_dask._warnings import collecting
from nnmint_dask._weights.covariance import Covariance
from nnmint_dask._weights.variance import Residuals, warn_of_zero_residuals

_structural_systems: WeakKeyDictionary[Hierarchy, dict[Weighting, System]] = WeakKeyDictionary()


@kernel
def _gather(columns: Floats, rows: Integers, horizons: Floats) -> Floats:
    """Callers allocate for these two, since NumPy asks for huge pages and numba does not."""
    for i in range(len(rows)):
        for h in range(len(horizons)):
            horizons[h, i] = columns[rows[i], h]
    return horizons


@kernel
def _scatter(horizons: Floats, rows: Integers, columns: Floats) -> Floats:
    for i in range(len(rows)):
        for h in range(len(horizons)):
            columns[rows[i], h] = horizons[h, i]
    return columns


def _numbers(name: str, given: Any) -> Floats:
    try:
        return np.ma.filled(np.ma.asarray(given, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}.") from None


def by_series(name: str, given: Any, hierarchy: Hierarchy, ranks: tuple[int, ...]) -> Floats:
    array = _numbers(name, given)
    if array.ndim not in ranks or len(array) != hierarchy.n_series or array.size == 0:
        raise InputError(
            f"{name} has shape {array.shape}. It needs {' or '.join(map(str, ranks))} "
            f"dimensions, and {hierarchy.n_series:,} rows: one per row of S."
        )
    return np.require(array, requirements=["C", "W", "E"])


def bounds_like(
    base: Floats, settings: SolverOptions, fixed: Any, lower: Any, upper: Any
) -> Bounds:
    """Return the bounds, shaped like `base`."""
    for name, given in {"fixed": fixed, "lower": lower, "upper": upper}.items():
        if given is not None:
            settings.check_bound(name)
    bounds = Bounds(
        None if fixed is None else _fixed_mask(fixed, base),
        None if lower is None else _bound("lower", lower, base),
        None if upper is None else _bound("upper", upper, base),
    )
    return bounds.map(
        lambda v: np.broadcast_to(v.reshape((*v.shape, 1, 1, 1)[: base.ndim]), base.shape)
    )


def _goes_with(shape: tuple[int, ...], base: Floats) -> bool:
    return shape in (*(base.shape[: k + 1] for k in range(base.ndim)), (*base.shape, 1))


def _bound(name: str, given: Any, base: Floats) -> Floats:
    bound = _numbers(name, given)
    if bound.ndim and not _goes_with(bound.shape, base):
        raise OptionError(
            f"{name} has shape {bound.shape}. It must be one number, one per series, or shaped "
            f"like base: {base.shape}.",
            name,
        )
    return bound


def _fixed_mask(fixed: Any, base: Floats) -> Flags:
    mask = np.asarray(fixed)
    if mask.dtype.kind in "iuf" and np.isin(mask, (0, 1)).all():
        mask = mask == 1
    if mask.dtype != bool or not _goes_with(mask.shape, base):
        raise OptionError(
            f"fixed must be booleans (or 1 and 0), one per series or shaped like base; "
            f"it has shape {mask.shape} and type {mask.dtype}."
        )
    return mask


def checked_quantiles(given: Any) -> dict[float, Any]:
    """Return `base_quantiles` in rising order of probability."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        with suppress(ValueError):
            spread = {parse.probability(p): values for p, values in given.items()}
            if len(spread) == len(given) and set(spread) - {0.5}:
                return {p: spread[p] for p in sorted(spread)}
    raise OptionError(
        "base_quantiles must map distinct probabilities between 0 and 1, other than 0.5 alone, to "
        "arrays: {0.1: low, 0.9: high}.",
        "base_quantiles",
    )


def residuals_of(hierarchy: Hierarchy, given: Any) -> SeriesResiduals:
    """The periods without any residual are left out. The result serves for one `matrix`."""
    values = by_series("residuals", given, hierarchy, (2,))[hierarchy._rows]
    if len(bad := np.flatnonzero(np.isinf(values).any(axis=1))):
        raise SeriesFault("Residuals are infinite", "Use NaN for a missing residual.", bad)
    is_gap = np.isnan(values)
    if not (is_used := ~is_gap.all(axis=0)).all():
        values, is_gap = (np.compress(is_used, own, axis=1) for own in (values, is_gap))

    def matrix(gap: float) -> Floats:
        values[is_gap] = gap
        return values

    known = matrix(0.0)
    sums = Residuals(is_gap.shape[1] - is_gap.sum(axis=1), np.einsum("it,it->i", known, known))
    warn_of_zero_residuals(sums, "the argument residuals")
    return SeriesResiduals(sums, matrix)


def system_of(
    hierarchy: Hierarchy, settings: SolverOptions, variances: Any, residuals: Any
) -> System:
    structure, rows = hierarchy._structure, hierarchy._rows
    if variances is not None:
        variance = by_series("weights", variances, hierarchy, (1,))[rows]
        if len(bad := np.flatnonzero(~((variance > 0) & (variance < np.inf)))):
            remedy = "Mend weights; to hold a forecast as it is, pass fixed."
            raise SeriesFault("Variances must be positive and finite", remedy, bad)
        return System(structure, Covariance(variance))
    if settings.needs_residuals:
        return weighted(structure, settings, residuals_of(hierarchy, residuals))
    systems = _structural_systems.setdefault(hierarchy, {})
    if settings.weighting not in systems:
        systems[settings.weighting] = weighted(structure, settings)
    return systems[settings.weighting]


def split_system(hierarchy: Hierarchy, settings: TopDownOptions, history: Any) -> SplitSystem:
    structure, first = hierarchy._structure, hierarchy._structure.n_aggregates
    split = split_at_depth(structure, series_depths(structure), settings.depth)
    if settings.needs_history:
        past = by_series("history", history, hierarchy, (2,))[hierarchy._rows[first:]]
        if len(huge := np.flatnonzero((np.abs(past) > MAX_SUMMAND).any(axis=1))):
            what = f"The history is infinite, or beyond {MAX_SUMMAND:g}"
            raise SeriesFault(what, "Use NaN for a gap.", first + huge)
        require_history(np.isfinite(past).sum(axis=1) > 0, first, settings)
        np.nan_to_num(past, copy=False)
        is_summed = settings.proportions == "totals"
        split = split.by_history([past.sum(axis=1, keepdims=True) if is_summed else past])
    return SplitSystem(structure, split)


class ArrayProblems(Problems):
    """Rows identify series, and columns times. Results are shaped series × times, at least."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        options: DrawOptions,
        sampling: SamplingPlan | None,
        base: Floats,
        bounds: Bounds,
        base_quantiles: dict[float, Any],
    ) -> None:
        self.options, self.sampling, self._hierarchy = options, sampling, hierarchy
        self._rows = hierarchy._rows
        self.shape = base.shape[:-1] if self.is_sample else base.shape  # of point forecasts
        by_time = len(base), self.count_times(), -1
        self._bases, self._bounds = base.reshape(by_time), bounds
        self._spread = {p: self._like_base(p, q) for p, q in base_quantiles.items()}
        self.solved: Reconciled | None = None
        self.draws: Floats | None = None
        self.quantiles = np.empty((*by_time[:2], len(options.quantiles)))
        self.draw_iterations = np.empty(by_time[1], np.int64)
        self.draw_optimality = np.empty(by_time[1])

    def _like_base(self, probability: float, given: Any) -> Floats:
        name = f"base_quantiles[{probability}]"
        values = by_series(name, given, self._hierarchy, (len(self.shape),))
        if values.shape != self.shape:
            raise InputError(f"{name} has shape {values.shape}, and base has {self.shape}.")
        return values.reshape(len(values), -1)

    def past(self, residuals: Any) -> Past | None:
        if not (self.sampling and self.sampling.uses_residuals):
            return None
        structure = self._hierarchy._structure
        series = Series(structure.n_aggregates, self.identities(), structure.series_levels())
        with collecting() if self.options.needs_residuals else nullcontext():  # the weights warned
            own = residuals_of(self._hierarchy, residuals)
        return past_for_draws(own, series, self.sampling, self.options)

    def count_times(self) -> int:
        return self.shape[1] if len(self.shape) > 1 else 1

    def identities(self) -> Integers:
        return self._rows.astype(np.uint64)

    def given(self, time: int | None = None) -> tuple[Floats, Bounds]:
        rows, shape = self._rows, self._bases.shape
        if time is None:
            bounds = self._bounds.map(lambda values: values.reshape(shape[:2]).T.take(rows, axis=1))
            return _gather(self._bases[..., 0], rows, np.empty((shape[1], shape[0]))), bounds

        def take(values: Any) -> Any:
            return np.ascontiguousarray(values.reshape(shape)[rows, time].T)

        return take(self._bases), self._bounds.map(take)

    def base_quantiles(self, time: int) -> dict[float, Floats]:
        return {p: values[self._rows, time] for p, values in self._spread.items()}

    def setting(self, time: int, past: Past | None) -> Setting:
        rows, where = self._rows, self._where(time)
        return Setting(time, time, lambda i: " of ".join([f"row {rows[i]}", *where]))

    def worded(self, fault: SeriesFault, time: int = 0, draw: int = 0) -> NnmintError:
        where = self._where(time) + [f"draw {draw}"] * self.is_sample
        return fault.worded(", ".join(where), lambda i: f"row {self._rows[i]}")

    def _where(self, time: int) -> list[str]:
        return [f"horizon {time}"] * (len(self.shape) > 1)

    def keep_solved(self, solved: Reconciled) -> None:
        suspect = None if solved.suspect is None else solved.suspect.T[np.argsort(self._rows)]
        forecasts = _scatter(solved.forecasts, self._rows, np.empty(solved.forecasts.shape[::-1]))
        self.solved = solved._replace(forecasts=forecasts, suspect=suspect)

    def keep_drawn(self, time: int, distribution: Distribution) -> None:
        draws, quantiles, self.draw_optimality[time], self.draw_iterations[time] = distribution
        self.quantiles[self._rows, time] = quantiles
        if self.options.keep_draws or self.is_sample:
            if self.draws is None:
                self.draws = np.empty((*self._bases.shape[:2], draws.count))
            draws.copy_to(self.draws[:, time], self._rows)
