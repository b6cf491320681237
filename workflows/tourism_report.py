"""The tourism study's tables."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from workflows.markdown import table
from workflows.tourism_data import Tourism
from workflows.tourism_runs import SOLVERS, WEIGHTS, Origin

_SPANS = {"h=1": slice(0, 1), "h=1-6": slice(0, 6), "h=1-12": slice(0, 12)}
Errors = Sequence[NDArray[np.float64]]  # for each origin, series × horizons


def tables(model: str, data: Tourism, origins: Sequence[Origin]) -> str:
    name, (n_series, n_bottom) = model.upper(), data.summing_matrix.shape
    months = ", ".join(str(origin.months) for origin in origins)
    base = {weights: [origin.base_errors for origin in origins] for weights in WEIGHTS}
    plain = {w: [o.by_weights[w].unconstrained_errors for o in origins] for w in WEIGHTS}
    bounded = {w: [o.by_weights[w].nonnegative_errors for o in origins] for w in WEIGHTS}
    by_level = ["level", *(f"{weights} {span}" for weights in WEIGHTS for span in _SPANS)]

    def changes(before: dict[str, list], digits: int) -> Iterator[list[str]]:
        for level, rows in data.levels.items():
            percents = [
                rmse_change(before[weights], bounded[weights], rows, span)
                for weights in WEIGHTS
                for span in _SPANS.values()
            ]
            yield [level, *(f"{percent:+.{digits}f}" for percent in percents)]

    return "\n".join(
        [
            f"# {name}: {n_series} series, training windows of {months} months\n",
            table(
                f"{name}: negative unconstrained forecasts at the bottom",
                ["weights", "problems with any", "forecasts", "share", "most in one problem"],
                (_negatives(weights, origins, n_bottom) for weights in WEIGHTS),
            ),
            table(
                f"{name}: mean CPU time for an origin's horizons (ms), with estimating W",
                ["weights", *(f"{solver.upper()} from {start}" for solver, start in SOLVERS)],
                ([w, *(_time(w, solver, origins) for solver in SOLVERS)] for w in WEIGHTS),
            ),
            table(f"{name}: RMSE, non-negative against base (%)", by_level, changes(base, 1)),
            table(
                f"{name}: RMSE, non-negative against unconstrained (%)", by_level, changes(plain, 2)
            ),
        ]
    )


def rmse_change(before: Errors, after: Errors, series: slice, horizons: slice) -> float:
    """Return the change in percent of the mean, over `series`, of each one's RMSE."""

    def mean_rmse(errors: Errors) -> float:
        squares = np.square(errors)[:, series, horizons]
        return float(np.sqrt(np.nanmean(squares, axis=(0, 2))).mean())

    return 100 * (mean_rmse(after) / mean_rmse(before) - 1)


def _negatives(weights: str, origins: Sequence[Origin], n_bottom: int) -> list[object]:
    counts = np.concatenate([origin.by_weights[weights].negatives for origin in origins])
    affected = f"{np.count_nonzero(counts)} of {len(counts)}"
    return [weights, affected, counts.sum(), f"{counts.mean() / n_bottom:.2%}", counts.max()]


def _time(weights: str, solver: tuple[str, str], origins: Sequence[Origin]) -> str:
    attempts = [origin.by_weights[weights].seconds[solver] for origin in origins]
    solved = [seconds for seconds in attempts if seconds is not None]
    if len(solved) < len(attempts):
        return f"iteration limit at {len(attempts) - len(solved)} of {len(attempts)}"
    return f"{1e3 * np.mean(solved):.1f}"
