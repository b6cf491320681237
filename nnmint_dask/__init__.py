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
    from nnmint_dask._api.solve import Solution, solve
    from nnmint_dask._hierarchy.hierarchy import Hierarchy
    from nnmint_dask._job.run_report import RunReport

__all__ = [
    "ConvergenceError",
    "Hierarchy",
    "InputError",
    "NnmintError",
    "NnmintWarning",
    "NonNegativeMinT",
    "RunReport",
    "Solution",
    "__version__",
    "aggregate",
    "reconcile",
    "reconcile_dataset",
    "solve",
]

# Imported on first use, so that `nnmint --help` loads neither numba, Arrow nor Dask.
_HOMES = {
    "Hierarchy": "_hierarchy.hierarchy",
    "NonNegativeMinT": "_api.hierarchicalforecast",
    "RunReport": "_job.run_report",
    "Solution": "_api.solve",
    "aggregate": "_api.aggregate",
    "reconcile": "_api.reconcile",
    "reconcile_dataset": "_api.reconcile_dataset",
    "solve": "_api.solve",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
