"""Exact non-negative MinT forecast reconciliation. Whatever is not exported here is private."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nnmint_dask._errors import ConvergenceError, InputError, NnmintError
from nnmint_dask._version import __version__
from nnmint_dask._warnings import NnmintWarning

if TYPE_CHECKING:
    from nnmint_dask._api.aggregate import aggregate
    from nnmint_dask._api.hierarchicalforecast import NonNegativeMinT
    from nnmint_dask._api.reconcile import reconcile
    from nnmint_dask._api.reconcile_dataset import reconcile_dataset
    from nnmint_dask._api.review import compare, evaluate, report, verify
    from nnmint_dask._api.solve import Solution, solve
    from nnmint_dask._hierarchy.hierarchy import Hierarchy
    from nnmint_dask._job.run_report import RunReport
    from nnmint_dask._review.compare.advice import Comparison
    from nnmint_dask._review.evaluate.score_tables import Evaluation
    from nnmint_dask._review.verify.verification import Verification

__all__ = [
    "Comparison",
    "ConvergenceError",
    "Evaluation",
    "Hierarchy",
    "InputError",
    "NnmintError",
    "NnmintWarning",
    "NonNegativeMinT",
    "RunReport",
    "Solution",
    "Verification",
    "__version__",
    "aggregate",
    "compare",
    "evaluate",
    "reconcile",
    "reconcile_dataset",
    "report",
    "solve",
    "verify",
]

# Imported on first use, so that `nnmint --help` loads neither numba, Arrow nor Dask.
_HOMES = {
    "Comparison": "_review.compare.advice",
    "Evaluation": "_review.evaluate.score_tables",
    "Hierarchy": "_hierarchy.hierarchy",
    "NonNegativeMinT": "_api.hierarchicalforecast",
    "RunReport": "_job.run_report",
    "Solution": "_api.solve",
    "Verification": "_review.verify.verification",
    "aggregate": "_api.aggregate",
    "reconcile": "_api.reconcile",
    "reconcile_dataset": "_api.reconcile_dataset",
    "solve": "_api.solve",
    **dict.fromkeys(("compare", "evaluate", "report", "verify"), "_api.review"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
