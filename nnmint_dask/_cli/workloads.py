"""Small runs that together call every kernel, with the types that real runs give it.

A new kernel needs a line that reaches it, in `_COMMANDS`, `_solve_arrays` or `_prepare_hard_steps`.
"""

import io
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from nnmint_dask._api.solve import solve
from nnmint_dask._cli import main
from nnmint_dask._errors import NnmintError
from nnmint_dask._examples.retail import Retailer
from nnmint_dask._examples.tree import PaperTree
from nnmint_dask._hierarchy.hierarchy import Hierarchy
from nnmint_dask._hierarchy.identities import identities
from nnmint_dask._solvers.bpv.steps.crossed import add_correction
from nnmint_dask._solvers.bpv.steps.solver import DirectMatrix
from nnmint_dask._solvers.system import System
from nnmint_dask._weights.covariance import Covariance

_KEYS = ["region", "store", "category", "department", "item"]
_RETAIL = f"--keys {','.join(_KEYS)} --group country"
_LEVELS = ",".join(f"level_{k + 1}" for k in range(8))
_QUANTILES = "--quantiles 0.1,0.5,0.9"
_EXAMPLES = (
    f"generate retail shop --items 400 --horizons 2 --periods 8 {_QUANTILES}",
    f"generate retail weeks --items 60 --horizons 7 --periods 8 --per day,week {_QUANTILES}",
    f"generate tree tree -K 8 --horizons 2 --periods 8 {_QUANTILES}",
)

_SHOP = f"reconcile shop/forecasts out --overwrite {_RETAIL}"
_WEEKS = f"reconcile weeks/forecasts out --overwrite {_RETAIL} --period period"
_TREE = f"reconcile tree/forecasts out --overwrite --keys {_LEVELS}"
_PLANS = f"reconcile plans.parquet out --overwrite {_RETAIL}"
_IDS = "reconcile ids.parquet out --overwrite --hierarchy links.parquet"
_COMMANDS = (
    _SHOP,
    "verify out",
    "report out --to report.html --actuals shop/actuals",
    f"{_SHOP} --whole-units",
    f"{_SHOP} --weights wls_forecast",
    f"{_SHOP} --weights wls_var --residuals shop/residuals",
    f"{_SHOP} --weights mint_shrink --residuals shop/residuals {_QUANTILES}",
    f"{_SHOP} {_QUANTILES} --keep-draws --draws 32",
    "verify out",
    "evaluate out --actuals shop/actuals",
    f"{_SHOP} {_QUANTILES} --base-quantiles none --residuals shop/residuals",
    f"{_SHOP} --weights wls_interval --robust",
    f"{_SHOP} {_QUANTILES} --match-point --residuals shop/residuals",
    f"{_SHOP} --solver pcg",
    f"{_SHOP} --solver sgp",
    f"{_SHOP} --method top-down --level region",
    f"{_SHOP} --method top-down --proportions average --history shop/actuals",
    f"{_PLANS} --fixed is_total",
    f"{_PLANS} --lower least --upper most --whole-units",
    f"{_PLANS} --upper capacity",
    f"{_PLANS} --overrides overrides.csv",
    "report out --to report.html --actuals shop/actuals",
    f"{_PLANS} --fixed is_total {_QUANTILES} --draws 16",
    f"{_SHOP} --shard-by item --weights wls_forecast",
    "verify out",
    f"{_PLANS} --shard-by department --upper capacity",
    f"{_TREE} --whole-units",
    f"{_TREE} {_QUANTILES} --draws 32",
    f"{_TREE} --weights mint_shrink --residuals tree/residuals {_QUANTILES} --draws 16",
    f"{_TREE} --method top-down",
    _IDS,
    f"{_IDS} --method top-down --level 1",
    "reconcile ids.parquet out --overwrite --hierarchy crossed.parquet",
    "report out --to report.html",
    _WEEKS,
    "verify out",
    f"{_WEEKS} --weights mint_shrink --residuals weeks/residuals",
    f"{_WEEKS} --residuals weeks/residuals {_QUANTILES} --draws 16",
    f"aggregate shop/actuals history --structure {'/'.join(_KEYS[:2])},{'/'.join(_KEYS[2:])}",
)


def workloads() -> list[Callable[[], None]]:
    """Return the steps, to be taken in order in an empty working folder."""
    examples, commands = ([partial(_run, c) for c in some] for some in (_EXAMPLES, _COMMANDS))
    return [*examples, _write_variants, *commands, _solve_arrays, _prepare_hard_steps]


def _run(command: str) -> None:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
        failed = main(command.split(), "nnmint", standalone_mode=False)
    if failed:
        raise NnmintError(f"A trial run failed: nnmint {command}\n{errors.getvalue().strip()}")


def _write_variants() -> None:
    """Write what `generate` does not: columns of bounds, overrides, and hierarchies of ids."""
    plans = pd.read_parquet("shop/forecasts")
    summed, forecast = plans[_KEYS].isna(), plans["forecast"]
    of_bottom = forecast.where(~summed.any(axis=1))
    plans.assign(
        is_total=summed.all(axis=1),
        least=0.9 * of_bottom,
        most=1.1 * of_bottom + 1,
        capacity=0.9 * forecast.where(~summed["store"] & summed["category"]),
    ).to_parquet("plans.parquet")
    plans[_KEYS].drop_duplicates()[::200].assign(percent=1).to_csv("overrides.csv", index=False)
    pd.DataFrame({"unique_id": list("XYabc"), "ds": 1, "forecast": 1.0}).to_parquet("ids.parquet")
    pd.DataFrame({"parent": list("XXYY"), "child": list("aYbc")}).to_parquet("links.parquet")
    pd.DataFrame({"parent": list("XXYY"), "child": list("abbc")}).to_parquet("crossed.parquet")


def _solve_arrays() -> None:
    for example in (Retailer(40, 4), Retailer(400, 9), PaperTree(3)):
        hierarchy = Hierarchy.from_summing_matrix(example.summing_matrix())
        base = example.forecasts(0)
        residuals = np.column_stack([example.residuals(ago) for ago in range(1, 9)])
        residuals[-1] = np.nan  # a new item
        with warnings.catch_warnings(action="ignore"):
            solve(hierarchy, base, method="top-down")
            solve(hierarchy, base * 1e200)  # which takes the path of later rounds
            solve(hierarchy, base, weights="mint_shrink", residuals=residuals, quantiles=[0.5])
            solve(hierarchy, base, weights="mint_shrink", residuals=residuals, upper=np.abs(base))
            # Bounds so tight that steps overshoot.
            solve(hierarchy, base, weights="ols", upper=0.7 * np.abs(base) + 0.1)


def _prepare_hard_steps() -> None:
    """Make the preconditioners that no small problem is hard enough to need."""
    own, summed = np.eye(3), np.ones((1, 3))
    levels = product((summed, own), repeat=3)
    three_way = np.vstack([np.kron(np.kron(a, b), c) for a, b, c in levels])
    structure = Hierarchy.from_summing_matrix(three_way)._structure
    identities(structure)
    system = System(structure, Covariance(np.ones(len(three_way))))
    own, bottom = np.split(system.variance, [structure.n_aggregates])
    DirectMatrix(system, own, bottom, own).smooth(own)
    add_correction(system.correction, *np.zeros((2, structure.n_aggregates)))
