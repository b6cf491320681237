"""Every method, weighting and solver, as one record each.

The options' choices and defaults, the help and the docstrings, the inputs that are read, the memory
prediction, `verify` and the report all come from these records, so a new one needs no other change.
Type checkers learn of it from the `Literal` in `_api/keywords.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal


def _lazy(name: str) -> Callable[..., Any]:
    """Import a function as it is called, so that `nnmint --help` loads no numerical library."""
    module, _, function = f"nnmint_dask.{name}".partition(":")
    return lambda *arguments: getattr(import_module(module), function)(*arguments)


@dataclass(frozen=True)
class Method:
    """What makes coherent forecasts of base forecasts."""

    meaning: str  # for the help, in which it follows the name
    summary: str  # a sentence for the report
    reconcile: Callable[..., Any]  # (Problem, SolverOptions) -> Reconciled
    # Which of weights, solver, tolerance, max_iterations, fixed, lower and upper it takes.
    uses: tuple[str, ...] = ()
    # Which of quantiles, keep_draws, sample and period are errors with it. `match_point` needs
    # nothing of a method but its point forecasts, and so allows the first two.
    refuses: tuple[str, ...] = ()
    # What `verify` checks, besides that the forecasts add up.
    is_nonnegative: bool = False
    keeps_bottom: bool = False
    keeps_level: bool = False  # then it takes level, proportions and history, and a `SplitSystem`
    # Whether it gives the solver's answer as it is, so that draws may be solved side by side.
    is_optimum: bool = False
    can_shard: bool = False  # then shards need only `uses`, `is_nonnegative` and `keeps_bottom`


@dataclass(frozen=True)
class Weighting:
    """An estimate of the error covariance W."""

    meaning: str  # for the help, in which it follows the name
    covariance: Callable[..., Any]  # (Structure, Residuals | None) -> Covariance
    # What it needs of the residuals. Every period takes a series × periods matrix in memory.
    residuals: Literal["none", "variances", "every period"] = "none"
    # Where W follows the base forecasts, this gives each problem's in place of `covariance`.
    of_forecasts: Callable[..., Any] | None = None  # (Structure, base) -> Covariance
    # Likewise, where it follows their intervals. A series without one has a variance of NaN.
    of_intervals: Callable[..., Any] | None = None  # (Structure, variances) -> Covariance
    can_shard: bool = False  # its W is diagonal, and `_shards/weighing.py` has passes for it

    @property
    def is_in_units(self) -> bool:
        """Whether its variances are in the forecasts' units, and not only right in proportion."""
        return self.residuals != "none" or self.of_intervals is not None


@dataclass(frozen=True)
class Solver:
    """An algorithm for the non-negative problem, with its defaults."""

    meaning: str  # for the help, in which it follows the name
    solve: Callable[..., Any]  # (RightHandSide, SolverOptions) -> (Certificate, iterations)
    tolerance: float
    max_iterations: int
    uses: tuple[str, ...] = ()  # which of start, fixed, lower and upper it takes
    # Starts on all right-hand sides at once, or returns None. `solve` gets those that need more.
    first_round: Callable[..., Any] | None = None  # (Problem, SolverOptions) -> FirstRound
    # Prepares to solve blocks of draws, or returns None. `solve` gets the draws that need more.
    side_by_side: Callable[..., Any] | None = None  # (System, SolverOptions, block) -> SideBySide


_LEAST_SQUARES = ("weights", "tolerance", "max_iterations")
_BOUNDS = ("fixed", "lower", "upper")

METHODS = {
    "nonnegative": Method(
        "is the optimum without negative forecasts",
        "Reconciliation changed them as little as it could, so that they add up and none is "
        "negative.",
        _lazy("_solvers.methods:nonnegative"),
        uses=(*_LEAST_SQUARES, "solver", *_BOUNDS),
        is_nonnegative=True,
        is_optimum=True,
        can_shard=True,
    ),
    "unconstrained": Method(
        "is plain MinT, which allows them",
        "Reconciliation changed them as little as it could, so that they add up. Negative "
        "forecasts were allowed.",
        _lazy("_solvers.methods:unconstrained"),
        uses=(*_LEAST_SQUARES, "fixed"),
        is_optimum=True,
        can_shard=True,
    ),
    "clip": Method(
        "sets plain MinT's negative bottom forecasts to 0, and sums up",
        "Reconciliation made them add up, then set negative bottom forecasts to zero and added up"
        " again.",
        _lazy("_solvers.methods:clip"),
        uses=_LEAST_SQUARES,
        is_nonnegative=True,
        can_shard=True,
    ),
    "bottom-up": Method(
        "keeps the bottom forecasts",
        "Reconciliation kept the bottom forecasts, and replaced every total with their sum.",
        _lazy("_solvers.methods:bottom_up"),
        keeps_bottom=True,
        can_shard=True,
    ),
    "top-down": Method(
        "keeps those of one level",
        "Reconciliation kept the forecasts of one level, split them among the series beneath it, "
        "and added those up.",
        _lazy("_solvers.top_down:top_down"),
        refuses=("quantiles", "keep_draws", "sample", "period"),
        is_nonnegative=True,
        keeps_level=True,
    ),
}

WEIGHTINGS = {
    "ols": Weighting("weighs all series alike", _lazy("_weights.structural:ols"), can_shard=True),
    "wls_struct": Weighting(
        "goes by the number of bottom series summed",
        _lazy("_weights.structural:wls_struct"),
        can_shard=True,
    ),
    "wls_var": Weighting(
        "takes the variances of the residuals",
        _lazy("_weights.variance:wls_var"),
        "variances",
        can_shard=True,
    ),
    "wls_forecast": Weighting(
        "moves each series in proportion to its base forecast",
        _lazy("_weights.structural:ols"),
        of_forecasts=_lazy("_weights.forecast:wls_forecast"),
        can_shard=True,
    ),
    "wls_interval": Weighting(
        "takes the variances of the base forecasts' own intervals",
        _lazy("_weights.structural:ols"),
        of_intervals=_lazy("_weights.interval:wls_interval"),
        can_shard=True,
    ),
    "mint_shrink": Weighting(
        "takes a shrunk covariance of the residuals",
        _lazy("_weights.shrinkage:mint_shrink"),
        "every period",
    ),
    "mint_cov": Weighting(
        "takes the sample covariance of the residuals",
        _lazy("_weights.shrinkage:mint_cov"),
        "every period",
    ),
}

SOLVERS = {
    "bpv": Solver(
        "is block principal pivoting",
        _lazy("_solvers.bpv.refine:bpv"),
        1e-9,
        200,
        uses=_BOUNDS,
        first_round=_lazy("_solvers.bpv.horizons:first_round"),
        side_by_side=_lazy("_solvers.bpv.block.solver:side_by_side"),
    ),
    "pcg": Solver(
        "is projected conjugate gradients",
        _lazy("_solvers.gradient.solver:pcg"),
        1e-9,
        1_000,
        uses=("start",),
    ),
    "sgp": Solver(
        "is scaled gradient projection",
        _lazy("_solvers.gradient.solver:sgp"),
        1e-5,
        10_000,
        uses=("start",),
    ),
}
