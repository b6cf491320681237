"""A reconciler for hierarchicalforecast, which meets its protocol without importing it."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from nnmint_dask._api.arrays import by_series
from nnmint_dask._api.keywords import (
    Dependence,
    MethodName,
    Missing,
    SolverName,
    Start,
    WeightingName,
    checking_keywords,
    documenting,
)
from nnmint_dask._api.solve import solve
from nnmint_dask._arrays import Floats
from nnmint_dask._errors import InputError, OptionError, suggest
from nnmint_dask._hierarchy.hierarchy import Hierarchy, column_labels, require_aligned, row_labels
from nnmint_dask._options import DrawOptions, SolverOptions, option_names
from nnmint_dask._options import parsers as parse
from nnmint_dask._registry import WEIGHTINGS
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import emitting


@dataclass(frozen=True)
class _IntervalsMethod:
    is_normal: bool  # else a draw is the forecast plus a period's residuals
    dependence: Dependence


_METHODS = {
    "normality": _IntervalsMethod(is_normal=True, dependence="hierarchy"),
    "bootstrap": _IntervalsMethod(is_normal=False, dependence="residuals"),
    "permbu": _IntervalsMethod(is_normal=True, dependence="residuals"),
}


def _intervals_method(name: str) -> _IntervalsMethod:
    if name == "conformal":
        raise OptionError(
            'NonNegativeMinT does not take intervals_method="conformal", which adds errors after '
            'reconciling and so goes below zero. Pass "bootstrap", which adds them before.',
            "intervals_method",
        )
    if name not in _METHODS:
        raise OptionError(
            f"intervals_method cannot be {name!r}. {suggest(str(name), _METHODS)}",
            "intervals_method",
        )
    return _METHODS[name]


def _interval_ends(level: Any) -> list[float]:
    """Return the probabilities of both ends of each interval, in rising order."""
    levels: list[Any] = list(level) if isinstance(level, Iterable) else []
    if not levels or not all(isinstance(x, numbers.Real) and 0 <= float(x) < 100 for x in levels):
        raise OptionError(
            f"level must list percentages from 0 to below 100, such as [80, 95], not {level!r}.",
            "level",
        )
    return sorted(0.5 + side * float(percent) / 200 for percent in levels for side in (-1, 1))


def _normal_quantiles(y_hat: Floats, sigmah: Any) -> dict[float, Floats]:
    """Two are enough: base quantiles are joined by lines in the normal score."""
    if sigmah is None:
        raise InputError(
            "Normal draws need sigmah, the base forecasts' standard deviations. "
            'Pass it, or intervals_method="bootstrap".'
        )
    deviations = np.asarray(sigmah, float)
    if deviations.shape != y_hat.shape:
        raise InputError(f"sigmah has shape {deviations.shape}, and y_hat has {y_hat.shape}.")
    if np.isnan(deviations).all():
        raise InputError(
            "sigmah is NaN for every series, as hierarchicalforecast makes it of a base interval "
            "of level 0. Drop the -lo-0 and -hi-0 columns from Y_hat_df; level may still hold 0."
        )
    for place in np.argwhere((deviations < 0) | np.isinf(deviations))[:1]:
        raise InputError(
            f"sigmah is {deviations[tuple(place)]:g} in row {place[0]}. A standard deviation must "
            "be finite and not negative: check that series' base intervals."
        )
    return {p: y_hat + NormalDist().inv_cdf(p) * deviations for p in (0.1, 0.9)}


def _checked_count(num_samples: Any, least: int) -> int:
    if isinstance(num_samples, int | np.integer) and least <= num_samples <= parse.MAX_DRAWS:
        return int(num_samples)
    raise OptionError(
        f"num_samples must be a whole number from {least} to {parse.MAX_DRAWS:,}, "
        f"not {num_samples!r}.",
        "num_samples",
    )


class Sampler:
    """It keeps the inputs and not the draws, since most callers want only intervals."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        y_hat: Any,
        sigmah: Any,
        method: _IntervalsMethod,
        draws: int,
        seed: int,
        options: dict[str, Any],
    ) -> None:
        """`options` are further keywords of `solve`."""
        base = by_series("y_hat", y_hat, hierarchy, (1, 2)).copy()
        self._solve = partial(
            solve,
            hierarchy,
            base,
            base_quantiles=_normal_quantiles(base, sigmah) if method.is_normal else None,
            dependence=method.dependence,
            seed=seed,
            **options,
        )
        self._method, self._draws, self._seed = method, _checked_count(draws, 2), seed

    def intervals(self, level: Any) -> dict[str, Floats]:
        # `solve` gives each probability once, and both ends of level 0 are the median.
        ends = list(map(parse.probability, _interval_ends(level)))
        distinct, places = np.unique(ends, return_inverse=True)
        solution = self._solve(draws=self._draws, quantiles=distinct)
        assert solution.quantiles is not None
        return {"mean": solution.reconciled, "quantiles": solution.quantiles[..., places]}

    def samples(self, num_samples: int) -> Floats:
        """Return series × horizons × `num_samples`. No draw repeats until all have been used."""
        count = _checked_count(num_samples, 1)
        # A few draws made on their own would have no tails, so they are chosen from many.
        wanted = max(count, self._draws) if self._method.is_normal else self._draws
        draws = self._solve(draws=wanted, keep_draws=True).draws
        assert draws is not None
        shuffled = np.random.default_rng(self._seed).permutation(draws.shape[-1])
        return draws[..., np.resize(shuffled, count)]


@documenting(DrawOptions)
class NonNegativeMinT:
    """Exact non-negative MinT, for `HierarchicalReconciliation(reconcilers=[...])`.

    Results are in columns such as `AutoETS/NonNegativeMinT_weights-wls_struct`, whose names end
    in any other options that differ from their defaults.

    With `level`, each draw is reconciled exactly, and the `-lo-` and `-hi-` columns are quantiles
    of the results. `num_samples` adds reconciled draws. `intervals_method` says how draws are made:

    - "normality": each series is normal, with the spread of its base intervals. Bottom series share
      one factor, which is fitted to the total's spread (`dependence="hierarchy"` in `solve`).
    - "permbu": the same normal values, in the order of each series' residuals
      (`dependence="residuals"`). The hierarchy need not be a tree.
    - "bootstrap": the base forecasts plus one period's residuals, for each of the latest periods.
    - "conformal" is refused.

    Args:
        method: {help} That is the top, split by the forecasts' shares and without intervals. As for
            `MinTrace`, it may name the weights instead. None means "nonnegative".
        nonnegative: Accepted as for `MinTrace`, but only True. For plain MinT, pass
            method="unconstrained".
        weights: {help} The residuals come from the actuals and fitted values in `Y_df`. None means
            "wls_struct", unless `method` names the weights. "wls_interval" needs `level`, and
            "normality" or "permbu": only then does hierarchicalforecast pass the intervals on.
        robust: Keep a forecast that has exploded or collapsed from spreading to the others. It
            needs `weights` that come from residuals or intervals.
        draws: How many draws the intervals rest on. "bootstrap" has at most one for each period.
    """

    # hierarchicalforecast reads these two, `insample`, `_init_params`, `fitted` and `sampler`.
    is_sparse_method = True
    is_strictly_hierarchical = False

    @checking_keywords()
    def __init__(
        self,
        method: MethodName | WeightingName | None = None,
        nonnegative: bool = True,
        *,
        weights: WeightingName | None = None,
        robust: bool = False,
        clip_base: bool = False,
        match_point: bool = False,
        draws: int = 200,
        missing: Missing = "error",
        strict: bool = False,
        solver: SolverName = "bpv",
        start: Start = "unconstrained",
        tolerance: float | None = None,
        max_iterations: int | None = None,
    ) -> None:
        options = dict(locals())
        if isinstance(method, str) and method in WEIGHTINGS:
            if weights not in (None, method):
                raise OptionError(
                    f"{spell('method', method)} and {spell('weights', str(weights))} both name the "
                    "weights. Pass only weights.",
                    "method",
                )
            options |= {"weights": method, "method": None}
        if not nonnegative:
            raise OptionError(
                'NonNegativeMinT does not take nonnegative=False. Pass method="unconstrained".',
                "method",
            )
        settings, defaults = DrawOptions.take(options), DrawOptions()
        settings.check_robust()
        self.insample = settings.needs_residuals
        self._init_params = {
            name: getattr(settings, name)
            for name in (*option_names(SolverOptions), "match_point", "draws")
            if name == "weights" or getattr(settings, name) != getattr(defaults, name)
        }
        self._prepared: tuple[Any, Hierarchy] | None = None
        self.fitted = False
        self.sampler: Sampler | None = None

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self._init_params.items())
        return f"{type(self).__name__}({options})"

    def fit_predict(
        self,
        S: Any,
        y_hat: Floats,
        y_insample: Floats | None = None,
        y_hat_insample: Floats | None = None,
        level: list[int] | None = None,
        *,
        sigmah: Floats | None = None,
        intervals_method: str | None = None,
        num_samples: int | None = None,
        seed: int | None = None,
        tags: Any = None,
    ) -> dict[str, Floats]:
        """Return the reconciled "mean". Arrays are series × times, in the order of `S`.

        With `level`, "quantiles" has the intervals' ends along one more axis, in rising order.
        The keyword-only arguments are `MinTrace`'s. As there, they do not change the mean.
        `num_samples` is the number of draws, unless the reconciler has its own `draws`.
        """
        self.fitted, self.sampler = False, None
        options, name = dict(self._init_params), intervals_method or "normality"
        draws = options.pop("draws", None)
        settings = DrawOptions.take(options | {"quantiles": () if level is None else 0.5})
        method = None if level is None else _intervals_method(name)
        if settings.weighting.of_intervals and not (method and method.is_normal):
            raise OptionError(
                f"{spell('weights', settings.weights)} needs the base intervals, which "
                'hierarchicalforecast passes on only with level, and intervals_method="normality" '
                f'or "permbu". Pass those, or use {spell("weights", "wls_forecast")}.',
                "weights",
            )
        past: dict[str, Any] = {}
        if self.insample or (method and method.dependence == "residuals"):
            past = {"y_insample": y_insample, "y_hat_insample": y_hat_insample}
            user = ("weights", options["weights"]) if self.insample else ("intervals_method", name)
            options["residuals"] = _residuals(spell(*user), **past)
        ahead = {"y_hat": y_hat} | ({"sigmah": sigmah} if method and method.is_normal else {})
        with emitting(options.get("strict", False)):
            require_aligned({k: row_labels(v) for k, v in {"S": S, **ahead, **past}.items()})
            for alike in (ahead, past):
                require_aligned({k: column_labels(v) for k, v in alike.items()}, "columns")
            hierarchy = self._hierarchy(S)
            if method:
                draws = draws or (DrawOptions.draws if num_samples is None else num_samples)
                sampler = Sampler(hierarchy, y_hat, sigmah, method, draws, seed or 0, options)
                result = sampler.intervals(level)
            else:
                sampler, result = None, {"mean": solve(hierarchy, y_hat, **options).reconciled}
        self.fitted, self.sampler = True, sampler
        return result

    __call__ = fit_predict

    def sample(self, num_samples: int) -> Floats:
        """Return reconciled draws for the last call, which had `level`: series × times × draws."""
        if self.sampler is None:
            raise InputError("There is nothing to draw from. Call fit_predict with level first.")
        return self.sampler.samples(num_samples)

    def _hierarchy(self, S: Any) -> Hierarchy:
        """Prepare S once for all models. It is compared by content, since callers may edit it."""
        from scipy import sparse

        summing = sparse.csr_array(S)
        if self._prepared is not None:
            known, hierarchy = self._prepared
            if known.shape == summing.shape and (known != summing).nnz == 0:
                return hierarchy
        hierarchy = Hierarchy.from_summing_matrix(summing)
        self._prepared = summing.copy(), hierarchy
        return hierarchy


def _residuals(needed_by: str, y_insample: Any, y_hat_insample: Any) -> Floats:
    if y_insample is None or y_hat_insample is None:
        raise InputError(
            f"{needed_by} needs residuals. "
            "Pass Y_df with the actuals, and the fitted values under each model's name."
        )
    return np.asarray(y_insample, float) - np.asarray(y_hat_insample, float)
