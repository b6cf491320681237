"""A reconciler for hierarchicalforecast, which meets its protocol without importing it."""

from typing import Any

import numpy as np

from nnmint_dask._api.intervals import Sampler, intervals_method_named
from nnmint_dask._api.keywords import (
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
from nnmint_dask._errors import InputError, OptionError
from nnmint_dask._hierarchy.alignment import column_labels, require_aligned, row_labels
from nnmint_dask._hierarchy.hierarchy import Hierarchy
from nnmint_dask._options import DrawOptions, SolverOptions, option_names
from nnmint_dask._registry import WEIGHTINGS
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import emitting


@documenting(SolverOptions)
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
            "wls_struct", unless `method` names the weights.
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
        clip_base: bool = False,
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
        self.insample = settings.needs_residuals
        self._init_params = {
            name: getattr(settings, name)
            for name in (*option_names(SolverOptions), "draws")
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
        SolverOptions.take(options).check_combination(quantiles=level is not None)
        method = None if level is None else intervals_method_named(name)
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
