"""hierarchicalforecast's levels and interval methods, in the terms of `solve`."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from nnmint_dask._api.arrays import by_series
from nnmint_dask._api.keywords import Dependence
from nnmint_dask._api.solve import solve
from nnmint_dask._arrays import Floats
from nnmint_dask._errors import InputError, OptionError, suggest
from nnmint_dask._hierarchy.hierarchy import Hierarchy
from nnmint_dask._options import parsers as parse


@dataclass(frozen=True)
class IntervalsMethod:
    is_normal: bool  # else a draw is the forecast plus a period's residuals
    dependence: Dependence


_METHODS = {
    "normality": IntervalsMethod(is_normal=True, dependence="hierarchy"),
    "bootstrap": IntervalsMethod(is_normal=False, dependence="residuals"),
    "permbu": IntervalsMethod(is_normal=True, dependence="residuals"),
}


def intervals_method_named(name: str) -> IntervalsMethod:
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
        method: IntervalsMethod,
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
