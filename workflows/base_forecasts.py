"""ETS and ARIMA base forecasts: fitted to log(1 + y), cached, and transformed back to means."""

import hashlib
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

MODELS = ("ets", "arima")
HORIZONS = 12
_SEASON = 12
_INTERVAL = 80  # percent; statsforecast gives its standard deviations only as intervals


class LogFit(NamedTuple):
    """One model per series, on the log scale."""

    mean: NDArray[np.float64]  # series × horizons
    deviation: NDArray[np.float64]  # series × horizons
    fitted: NDArray[np.float64]  # series × months


class BaseForecasts(NamedTuple):
    forecasts: NDArray[np.float64]  # series × horizons
    residuals: NDArray[np.float64]  # series × months


def base_forecasts(model: str, history: NDArray[np.float64], cache: Path) -> BaseForecasts:
    """Forecast each row of `history`, reusing the fits in `cache` of exactly these data."""
    fit = cached(cache, model, history, lambda: _fit_all(model, history)._asdict())
    return to_means(LogFit(**fit), history)


def cached(
    cache: Path, name: str, history: NDArray[np.float64], fit: Callable[[], dict[str, Any]]
) -> dict[str, NDArray[np.float64]]:
    """Return the arrays of `fit`, which is called only once for this name and history."""
    fingerprint = hashlib.sha256(np.ascontiguousarray(history).tobytes()).hexdigest()[:12]
    path = cache / f"{name}-{history.shape[1]}-{fingerprint}.npz"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        partial = cache / f".{uuid.uuid4().hex}.npz"  # an interrupted write is never read
        np.savez(partial, **fit())
        partial.replace(path)
    with np.load(path) as stored:
        return dict(stored)


def to_means(fit: LogFit, history: NDArray[np.float64]) -> BaseForecasts:
    """Undo log(1 + y), by averaging over the model's own residuals (Duan's smearing).

    exp(σ²/2) is the same correction for normal errors, which series with zeros do not have.
    """
    errors = np.log1p(history) - fit.fitted
    errors -= errors.mean(axis=1, keepdims=True)
    first = fit.deviation[:, :1]
    growth = np.divide(fit.deviation, first, out=np.ones_like(fit.deviation), where=first > 0)
    correction = np.log(np.exp(growth[:, :, None] * errors[:, None, :]).mean(axis=2))
    # Subtracting the 1 can leave a mean just below zero, which no count of nights has.
    forecasts = np.maximum(np.expm1(fit.mean + correction), 0.0)
    fitted = np.maximum(np.expm1(fit.fitted + correction[:, :1]), 0.0)
    return BaseForecasts(forecasts, history - fitted)


def _fit_all(model: str, history: NDArray[np.float64]) -> LogFit:
    # A zone with one region is the same series twice.
    distinct, copy_of = np.unique(history, axis=0, return_inverse=True)
    fits = [
        _estimator(model).forecast(np.log1p(series), HORIZONS, level=[_INTERVAL], fitted=True)
        for series in distinct
    ]
    mean, upper, fitted = (
        np.array([fit[name] for fit in fits], float)[copy_of.ravel()]
        for name in ("mean", f"hi-{_INTERVAL}", "fitted")
    )
    return LogFit(mean, (upper - mean) / NormalDist().inv_cdf(0.5 + _INTERVAL / 200), fitted)


def _estimator(model: str) -> Any:
    from statsforecast.models import AutoARIMA, AutoETS  # an extra, and slow to import

    if model == "ets":
        return AutoETS(season_length=_SEASON)
    # The search warns of thousands of candidates per origin, most of which it then rejects.
    warnings.filterwarnings("ignore", "possible convergence problem", UserWarning)
    # Orders are chosen by conditional sums of squares, which is several times quicker. The chosen
    # model is still fitted by maximum likelihood.
    return AutoARIMA(season_length=_SEASON, approximation=True)
