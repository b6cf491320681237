"""Reconciles every origin in each way, and scores the results without the package's own scoring.

Losses are pooled over a level's series, horizons and origins, and divided by the base forecasts'.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nnmint_dask import NnmintWarning, Solution, solve
from workflows.accuracy_data import Floats, Origin
from workflows.markdown import table

PROBABILITIES = [k / 20 for k in range(1, 20)]
LEAD_TIME = 4  # periods
_LOW, _MEDIAN, _HIGH = map(PROBABILITIES.index, (0.1, 0.5, 0.9))
_IN_UNITS = ("wls_var", "wls_interval", "mint_shrink")

Options = dict[str, Any]

POINT_RUNS: dict[str, Options] = {
    **{name: {"weights": name} for name in ("ols", "wls_struct", "wls_forecast", *_IN_UNITS)},
    **{f"{name} --robust": {"weights": name, "robust": True} for name in _IN_UNITS},
    "bottom-up": {"method": "bottom-up"},
    "top-down": {"method": "top-down"},
}
_MATCHED = {"match_point": True}
QUANTILE_RUNS: dict[str, Options] = {
    "wls_var": POINT_RUNS["wls_var"],
    "wls_var --match-point": POINT_RUNS["wls_var"] | _MATCHED,
    # Draws that explode are slow to solve: 200 would take longer than the rest of the study.
    "mint_shrink --draws 32": POINT_RUNS["mint_shrink"] | {"draws": 32},
    "mint_shrink --match-point": POINT_RUNS["mint_shrink"] | _MATCHED,
    "mint_shrink --robust --match-point": POINT_RUNS["mint_shrink --robust"] | _MATCHED,
    "wls_interval --robust --match-point": POINT_RUNS["wls_interval --robust"] | _MATCHED,
    "the same, without residuals": (
        POINT_RUNS["wls_interval --robust"] | _MATCHED | {"residuals": None}
    ),
    "wls_var --match-point, without intervals": (
        POINT_RUNS["wls_var"] | _MATCHED | {"base_quantiles": None}
    ),
}


def point_forecasts(origins: Sequence[Origin]) -> Iterator[str]:
    ratios = {
        name: _rmse_ratios(origins, (_solved(origin, options).reconciled for origin in origins))
        for name, options in POINT_RUNS.items()
    }
    yield _by_level("RMSE over the base's", ratios)


def spoilt_forecasts(origins: Sequence[Origin], seeds: int, one_in: int) -> Iterator[str]:
    """Errors are still divided by those of the clean base forecasts."""
    rows = []
    for name, factor, count in (("clean", 1, 1), ("times 100", 100, seeds), ("set to 0", 0, seeds)):
        trials = pd.DataFrame(_trial(origins, factor, seed, one_in) for seed in range(count))
        sums = trials.sum()
        rows.append(
            [
                name,
                *(_span(trials[run]) for run in ("plain", "robust")),
                _share(sums["found"], sums["spoilt"]),
                _share(sums["found_of_changed"], sums["changed"]),
                _share(sums["others_marked"], sums["others"]),
            ]
        )
    header = ["forecasts", "wls_var", "wls_var --robust"]
    header += ["spoilt: suspect", "spoilt by over 5 deviations: suspect", "others: suspect"]
    yield table(f"One in {one_in:,} spoilt: mean RMSE ratio, and range over seeds", header, rows)


class _Trial(NamedTuple):
    plain: float  # mean RMSE ratios
    robust: float
    spoilt: int  # counts of forecasts
    found: int
    changed: int  # by more than 5 deviations: 100 times nearly nothing is no explosion
    found_of_changed: int
    others: int
    others_marked: int


def _trial(origins: Sequence[Origin], factor: float, seed: int, one_in: int) -> _Trial:
    rng, plain, robust, counts = np.random.default_rng(seed), [], [], np.zeros(6, int)
    for origin in origins:
        is_chosen = rng.random(origin.forecasts.shape) < 1 / one_in
        base = np.where(is_chosen, factor * origin.forecasts, origin.forecasts)
        plain.append(_solved(origin, POINT_RUNS["wls_var"], base).reconciled)
        solution = _solved(origin, POINT_RUNS["wls_var --robust"], base)
        robust.append(solution.reconciled)
        assert solution.suspect is not None
        periods = np.maximum(np.isfinite(origin.residuals).sum(axis=1), 1)
        deviation = np.sqrt(np.nansum(origin.residuals**2, axis=1) / periods)
        change = np.abs(base - origin.forecasts)
        kinds = change > 0, change > 5 * deviation[:, None], change == 0
        counts += [n for kind in kinds for n in (kind.sum(), solution.suspect[kind].sum())]
    return _Trial(*(_rmse_ratios(origins, run).mean() for run in (plain, robust)), *counts)


def quantiles(origins: Sequence[Origin]) -> Iterator[str]:
    pooled = {"base": _pooled(_base_sums(origin) for origin in origins)}
    for name, options in QUANTILE_RUNS.items():
        pooled[name] = _pooled(_draw_sums(origin, options) for origin in origins)
    loss = {name: own["loss"] / pooled["base"]["loss"] for name, own in pooled.items()}
    held = {name: own["held"] / own["cells"] for name, own in pooled.items()}
    del pooled["base"]
    yield _by_level("Pinball loss over the base's", loss)
    yield _by_level("Share of actuals in the 80% interval", held, worst=True)
    yield _by_level(
        f"Share of sums over {LEAD_TIME} periods in the 80% interval of the draws' sums",
        {name: own["sums_held"] / own["series"] for name, own in pooled.items()},
        worst=True,
    )
    rows = [
        [
            name,
            *(f"{own[of].iloc[0] / own['point'].iloc[0]:.3f}" for of in ("median", "mean")),
            f"{(own['gap'] / own['point']).max():.1e}",
        ]
        for name, own in pooled.items()
    ]
    header = ["", "total's median", "total's mean", "gap of the mean, at the worst level"]
    yield table("Draws over the point forecast", header, rows)


def _base_sums(origin: Origin) -> pd.DataFrame:
    """The base's quantiles are normal, around its forecast, with the width of its interval."""
    scores = np.array([NormalDist().inv_cdf(p) for p in PROBABILITIES])
    deviation = (origin.high - origin.low) / (scores[_HIGH] - scores[_LOW])
    normal = origin.forecasts[..., None] + deviation[..., None] * scores
    return _level_sums(origin, **_quantile_scores(origin.actuals, normal))


def _draw_sums(origin: Origin, options: Options) -> pd.DataFrame:
    solution = _solved(origin, options | {"quantiles": PROBABILITIES, "keep_draws": True})
    assert solution.draws is not None
    assert solution.quantiles is not None
    low, high = np.quantile(solution.draws[:, :LEAD_TIME].sum(axis=1), [0.1, 0.9], axis=1)
    sold, mean = origin.actuals[:, :LEAD_TIME].sum(axis=1), solution.draws.mean(axis=2)
    return _level_sums(
        origin,
        **_quantile_scores(origin.actuals, solution.quantiles),
        sums_held=(low <= sold) & (sold <= high),
        series=np.ones(len(sold)),
        point=solution.reconciled,
        median=solution.quantiles[..., _MEDIAN],
        mean=mean,
        gap=np.abs(mean - solution.reconciled),
    )


def _quantile_scores(actuals: Floats, quantiles: Floats) -> dict[str, Any]:
    errors, p = actuals[..., None] - quantiles, np.array(PROBABILITIES)
    return {
        "loss": np.maximum(p * errors, (p - 1) * errors).mean(axis=2),
        "held": (quantiles[..., _LOW] <= actuals) & (actuals <= quantiles[..., _HIGH]),
        "cells": np.ones(actuals.shape),
    }


def _solved(origin: Origin, options: Options, base: Floats | None = None) -> Solution:
    given = {"residuals": origin.residuals, "base_quantiles": origin.base_quantiles} | options
    with warnings.catch_warnings():
        # Every run gets every input, used or not, and some runs are here to show a fault.
        warnings.simplefilter("ignore", NnmintWarning)
        return solve(origin.hierarchy, origin.forecasts if base is None else base, **given)


def _rmse_ratios(origins: Sequence[Origin], results: Iterable[Floats]) -> pd.Series:
    squares = _pooled(
        _level_sums(o, own=(result - o.actuals) ** 2, base=(o.forecasts - o.actuals) ** 2)
        for o, result in zip(origins, results, strict=True)
    )
    return (squares["own"] / squares["base"]) ** 0.5


def _level_sums(origin: Origin, **arrays: Any) -> pd.DataFrame:
    """Return a row for each level, and a column for each array."""
    sums = {n: [own[rows].sum() for rows in origin.levels.values()] for n, own in arrays.items()}
    return pd.DataFrame(sums, index=list(origin.levels))


def _pooled(sums: Iterable[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(sums).groupby(level=0, sort=False).sum()


def _by_level(title: str, scores: dict[str, pd.Series], *, worst: bool = False) -> str:
    levels = pd.DataFrame(scores).T
    summary = levels.agg(["mean", "min"] if worst else ["mean"], axis=1)
    cells = pd.concat([summary, levels], axis=1).map("{:.3f}".format)
    return table(title, ["", *cells.columns], cells.itertuples())


def _span(scores: pd.Series) -> str:
    return f"{scores.mean():.3f} ({scores.min():.3f} to {scores.max():.3f})"


def _share(count: float, of: float) -> str:
    return f"{count / of:.3%} of {of:,.0f}" if of else "none"
