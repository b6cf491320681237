"""The quantiles that the study compares, each shaped series × horizons × probabilities."""

import warnings
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from statistics import NormalDist

import numpy as np

from nnmint_dask import Hierarchy, NnmintWarning, solve
from workflows.quantiles_data import PROBABILITIES, DataSet, Floats, residual_quantiles

Runs = Iterator[tuple[str, Floats]]

_WEIGHTINGS = ("wls_var", "wls_struct", "mint_shrink")
_DRAWS = 200
_RECENT = 48  # periods
_FIXED_SERIES = 50  # the most in a level that is fixed


def from_residuals(data: DataSet) -> Runs:
    hierarchy = Hierarchy.from_summing_matrix(data.summing_matrix)
    run = partial(solve, hierarchy, data.forecasts, residuals=data.residuals)
    yield from _compared(data, hierarchy, residual_quantiles(data, _DRAWS), run)
    if data.residuals.shape[1] > _RECENT:
        yield f"base, latest {_RECENT} periods", residual_quantiles(data, _RECENT)
        recent = run(weights="wls_var", quantiles=PROBABILITIES, draws=_RECENT)
        yield f"wls_var, latest {_RECENT} periods", recent.quantiles
    if not why_no_bootstrap(data):
        for weights in _WEIGHTINGS:
            yield f"hierarchicalforecast, {weights}", _bootstrap(data, weights)


def from_intervals(data: DataSet, base: Floats) -> Runs:
    hierarchy = Hierarchy.from_summing_matrix(data.summing_matrix)
    run = partial(solve, hierarchy, residuals=data.residuals)
    columns = dict(zip(PROBABILITIES, np.moveaxis(base, 2, 0), strict=True))
    drawn = partial(run, data.forecasts, base_quantiles=columns)
    yield from _compared(data, hierarchy, base, drawn)

    # The intervals are normal, so these are draws from them, made for each series on its own.
    deviations = (base[..., -1:] - data.forecasts[..., None]) / NormalDist().inv_cdf(max(columns))
    noise = np.random.default_rng(0).standard_normal((*data.forecasts.shape, _DRAWS))
    sample = data.forecasts[..., None] + deviations * noise
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The total's draws are unrelated", NnmintWarning)
        independent = run(sample, sample=True, weights="wls_var", quantiles=PROBABILITIES)
    yield "wls_var, independent draws", independent.quantiles
    apart = run(base.reshape(len(base), -1), weights="wls_var").reconciled
    yield "wls_var, each quantile as a forecast", np.sort(apart.reshape(base.shape))


def _compared(data: DataSet, hierarchy: Hierarchy, base: Floats, run: partial) -> Runs:
    """The runs that every source of spread has. `run` is `solve` with that source."""
    run = partial(run, weights="wls_var", quantiles=PROBABILITIES, draws=_DRAWS)
    yield "base", base
    yield "base, negatives set to 0", np.maximum(base, 0.0)
    for weights in _WEIGHTINGS:
        yield weights, run(weights=weights).quantiles
    yield "wls_var, dependence hierarchy", run(dependence="hierarchy").quantiles
    plain = run(method="unconstrained", keep_draws=True)
    yield "wls_var, unconstrained", plain.quantiles

    # The series of one level do not overlap, so any values of 0 or more can be met together.
    sample, fixed = plain.draws, np.zeros(len(base), bool)
    fixed[data.levels[fixed_level(data)]] = True
    sample[fixed] = np.maximum(sample[fixed], 0.0)
    options = {"weights": "wls_var", "residuals": data.residuals, "quantiles": PROBABILITIES}
    held = solve(hierarchy, sample, sample=True, fixed=fixed, **options)
    yield "wls_var, one level fixed", held.quantiles


def fixed_level(data: DataSet) -> str:
    """Return the finest level of aggregates that is small enough to be fixed."""
    sizes = {name: rows.stop - rows.start for name, rows in list(data.levels.items())[:-1]}
    return max(sizes, key=lambda name: sizes[name] * (sizes[name] <= _FIXED_SERIES))


def why_no_bootstrap(data: DataSet) -> str | None:
    if find_spec("hierarchicalforecast") is None:
        return "it is not installed"
    complete, horizons = (~np.isnan(data.residuals)).all(axis=0).sum(), data.forecasts.shape[1]
    if complete <= horizons:
        return (
            f"it needs over {horizons} periods in which no residual is missing, and has {complete}"
        )
    return None


def _bootstrap(data: DataSet, weights: str) -> Floats:
    """Its non-negative MinT refuses the bootstrap, so this is unconstrained."""
    from hierarchicalforecast.methods import MinTrace  # an extra

    reconciler = MinTrace(weights).fit(
        S=data.summing_matrix.toarray(),
        y_hat=data.forecasts,
        y_insample=data.residuals,  # it uses only the difference of these two
        y_hat_insample=np.zeros(data.residuals.shape),
        intervals_method="bootstrap",
        num_samples=_DRAWS,
        seed=0,
    )
    return np.moveaxis(np.quantile(reconciler.sample(_DRAWS), PROBABILITIES, axis=2), 0, 2)
