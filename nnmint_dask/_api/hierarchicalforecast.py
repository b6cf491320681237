"""A reconciler for hierarchicalforecast, which meets its protocol without importing it."""

from typing import Any

import numpy as np

from nnmint_dask._api.keywords import (
    MethodName,
    Missing,
    SolverName,
    Start,
    WeightingName,
    checking_keywords,
)
from nnmint_dask._api.solve import solve
from nnmint_dask._arrays import Floats
from nnmint_dask._errors import InputError, OptionError
from nnmint_dask._hierarchy.alignment import column_labels, require_aligned, row_labels
from nnmint_dask._hierarchy.hierarchy import Hierarchy
from nnmint_dask._options import SolverOptions, option_names
from nnmint_dask._registry import WEIGHTINGS
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import emitting


class NonNegativeMinT:
    """Exact non-negative MinT, for `HierarchicalReconciliation(reconcilers=[...])`.

    Results are in columns such as `AutoETS/NonNegativeMinT_weights-wls_struct`, whose names end
    in any other options that differ from their defaults.

    Args:
        method: "nonnegative" is the optimum without negative forecasts. The baselines are
            "unconstrained" (plain MinT), "clip" (the same, with negative bottom forecasts set to 0
            and summed up) and "bottom-up". As for `MinTrace`, it may name the weights instead. None
            means "nonnegative".
        nonnegative: Accepted as for `MinTrace`, but only True. For plain MinT, pass
            method="unconstrained".
        weights: The error covariance. "ols" weighs all series alike, and "wls_struct" by the number
            of bottom series summed. "wls_var" (variances), "mint_shrink" (a shrunk covariance) and
            "mint_cov" (the sample covariance) are estimated from the actuals and fitted values in
            `Y_df`. None means "wls_struct", unless `method` names the weights.
        clip_base: Set negative base forecasts to 0 first.
        missing: Whether a bottom series without a forecast is an "error", or gets "zero".
        strict: Raise `InputError` in place of any `NnmintWarning`.
        solver: Block principal pivoting ("bpv"), projected conjugate gradients ("pcg") or scaled
            gradient projection ("sgp").
        start: Whether "pcg" and "sgp" start from the "unconstrained" or the "base" forecasts.
        tolerance: The largest relative error accepted. None takes the solver's default.
        max_iterations: Raise `ConvergenceError` after this many. None takes the solver's default.
    """

    # hierarchicalforecast reads these two, `insample` and `_init_params`.
    is_sparse_method = True
    is_strictly_hierarchical = False

    @checking_keywords()
    def __init__(
        self,
        method: MethodName | WeightingName | None = None,
        nonnegative: bool = True,
        *,
        weights: WeightingName | None = None,
        clip_base: bool = False,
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
        settings, defaults = SolverOptions.take(options), SolverOptions()
        self.insample = settings.needs_residuals
        self._init_params = {
            name: getattr(settings, name)
            for name in option_names(SolverOptions)
            if name == "weights" or getattr(settings, name) != getattr(defaults, name)
        }
        self._prepared: tuple[Any, Hierarchy] | None = None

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
        """Return `{"mean": reconciled}`. Arrays are series × times, in the order of `S`.

        The keyword-only arguments are `MinTrace`'s. As there, they do not change the mean.
        """
        if level is not None:
            raise OptionError(
                "NonNegativeMinT gives point forecasts, not prediction intervals. "
                "Call reconcile without level, and get intervals from another reconciler."
            )
        residuals = None
        if self.insample:
            if y_insample is None or y_hat_insample is None:
                raise InputError(
                    f"{spell('weights', self._init_params['weights'])} is estimated from residuals."
                    " Pass Y_df with the actuals, and the fitted values under each model's name."
                )
            residuals = np.asarray(y_insample, float) - np.asarray(y_hat_insample, float)
        with emitting(self._init_params.get("strict", False)):
            past = {"y_insample": y_insample, "y_hat_insample": y_hat_insample}
            past = past if self.insample else {}
            require_aligned({k: row_labels(v) for k, v in {"S": S, "y_hat": y_hat, **past}.items()})
            require_aligned({k: column_labels(v) for k, v in past.items()}, "columns")
            solution = solve(self._hierarchy(S), y_hat, residuals=residuals, **self._init_params)
        return {"mean": solution.reconciled}

    __call__ = fit_predict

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
