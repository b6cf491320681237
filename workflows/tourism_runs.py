"""The tourism study at one forecast origin: reconcile, and record the errors."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnmint_dask import ConvergenceError, Hierarchy, solve
from nnmint_dask._options import SolverOptions
from workflows.base_forecasts import HORIZONS, BaseForecasts
from workflows.tourism_data import Tourism

WEIGHTS = ("ols", "wls_var", "mint_shrink")
SOLVERS = (
    ("bpv", "unconstrained"),
    ("pcg", "unconstrained"),
    ("pcg", "base"),
    ("sgp", "unconstrained"),
    ("sgp", "base"),
)


@dataclass(frozen=True)
class Reconciliation:
    """One weighting's results. Errors are series × horizons, NaN beyond the end of the data."""

    unconstrained_errors: NDArray[np.float64]
    nonnegative_errors: NDArray[np.float64]
    negatives: NDArray[np.int64]  # at the bottom of the unconstrained forecasts, by horizon
    seconds: dict[tuple[str, str], float | None]  # by solver and start; None if it failed


@dataclass(frozen=True)
class Origin:
    months: int  # the length of the training window
    base_errors: NDArray[np.float64]
    by_weights: dict[str, Reconciliation]


def reconcile_origin(data: Tourism, base: BaseForecasts) -> Origin:
    hierarchy, months = Hierarchy.from_summing_matrix(data.summing_matrix), base.residuals.shape[1]
    known = data.history[:, months : months + HORIZONS]
    actuals = np.pad(known, ((0, 0), (0, HORIZONS - known.shape[1])), constant_values=np.nan)

    def reconciled(**options: Any) -> NDArray[np.float64]:
        residuals = base.residuals if SolverOptions(**options).needs_residuals else None
        return solve(hierarchy, base.forecasts, residuals=residuals, **options).reconciled

    def seconds(**options: Any) -> float | None:
        """The quicker of two runs, since a process's first one also loads the kernels."""
        times = []
        for _ in range(2):
            began = time.thread_time()  # other tasks' threads may be holding the GIL
            try:
                reconciled(**options)
            except ConvergenceError:
                return None
            times.append(time.thread_time() - began)
        return min(times)

    by_weights = {}
    for weights in WEIGHTS:
        plain = reconciled(weights=weights, method="unconstrained")
        by_weights[weights] = Reconciliation(
            actuals - plain,
            actuals - reconciled(weights=weights),
            (plain[-hierarchy.n_bottom :] < 0).sum(axis=0),
            {key: seconds(weights=weights, solver=key[0], start=key[1]) for key in SOLVERS},
        )
    return Origin(months, actuals - base.forecasts, by_weights)
