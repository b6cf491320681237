"""Finds the columns of base quantiles, and the quantiles that a run can make of its input."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from nnmint_dask._errors import OptionError
from nnmint_dask._inspection.findings import UNKNOWN_HIERARCHY
from nnmint_dask._inspection.guesses import has_fractions, holds_numbers, listed
from nnmint_dask._options import TableOptions
from nnmint_dask._options.quantile_names import find_quantile_columns, probability_named

_USUAL = (0.1, 0.5, 0.9)


class Quantile(NamedTuple):
    model: str | None  # what its name starts with; None for a name such as p10
    probability: float


def chosen_quantiles(given: str | None) -> tuple[str | tuple[str, ...], dict[str, float]]:
    """Return the option `base_quantiles` as it is parsed, and the columns that it names."""
    choice = TableOptions(hierarchy=UNKNOWN_HIERARCHY, base_quantiles=given or "auto")
    if isinstance(choice.base_quantiles, str):
        return choice.base_quantiles, {}
    pairs = (item.rpartition("=") for item in choice.base_quantiles)
    return choice.base_quantiles, {column: float(p) for column, _, p in pairs}


def quantile_columns(head: pa.Table, taken: Collection[str], is_csv: bool) -> dict[str, Quantile]:
    """Return the columns that are named as quantiles, of whichever model."""
    free = [name for name in head.column_names if name not in taken]
    named = {name: quantile for name in free if (quantile := _quantile_named(name))}
    bare = [n for n in named if named[n].model is None and holds_numbers(head[n], is_csv)]
    # p1, p2 and p3 with whole numbers are likelier a product's keys.
    if not any(named[n].probability >= 0.5 or has_fractions(head[n], is_csv) for n in bare):
        bare = []
    return {name: quantile for name, quantile in named.items() if quantile.model or name in bare}


def _quantile_named(name: str) -> Quantile | None:
    for model in (None, *(name[: joint.start()] for joint in re.finditer("[-_]", name))):
        if probability := probability_named(name, model):
            return Quantile(model, probability)
    return None


def point_forecasts(quantiles: Mapping[str, Quantile], names: Collection[str]) -> list[str]:
    """Return the column of each model that has quantiles: its own, or else its median."""
    medians = {model: name for name, (model, p) in quantiles.items() if p == 0.5}
    models = dict.fromkeys(model for model, _ in quantiles.values() if model)
    return [m if m in names else medians[m] for m in models if m in names or m in medians]


def with_quantiles(
    options: TableOptions, candidates: Collection[str], names: Sequence[str], doubts: list[str]
) -> TableOptions:
    """Ask for quantiles, if the rows are draws or every value column has base quantiles.

    `candidates` are those of the columns `names` that look like quantiles.
    """
    if options.sample:
        return replace(options, quantiles=_USUAL)
    if options.base_quantiles == "none":
        return options
    if options.base_quantiles != "auto":
        return _asking_for_its_own(replace(options, quantiles=_USUAL), names)
    is_alone = len(options.value) == 1
    lacking = [v for v in options.value if not find_quantile_columns(candidates, v, is_alone)]
    if lacking:
        if len(lacking) < len(options.value):
            doubts.append(
                f"There are no quantile columns for {listed(lacking)}, so the command gives point "
                "forecasts. For quantiles, shorten --value, or add --quantiles and --residuals."
            )
        return options
    asking = replace(options, quantiles=_USUAL)
    try:
        if (found := asking.found_quantiles(candidates)) != asking.found_quantiles(names):
            asking = replace(asking, base_quantiles=found)  # type: ignore[arg-type]
        return _asking_for_its_own(asking, names)
    except OptionError as error:
        doubts.append(str(error))
        return options


def _asking_for_its_own(options: TableOptions, names: Sequence[str]) -> TableOptions:
    """With the base quantiles' probabilities, the two can be compared afterwards.

    Their intervals give the weights too, which are then in the units that `robust` needs.
    """
    quantiles = (0.5, *drawn_quantiles(options, names).values())
    options = replace(options, weights="wls_interval", robust=True)
    return replace(options, quantiles=quantiles, match_point=True)


def drawn_quantiles(options: TableOptions, names: Sequence[str]) -> dict[str, float]:
    """Return the probability of each of these columns that a run draws from."""
    resolved = options.resolved(names)
    return {c: p for v in options.value for c, p in resolved.base_quantile_columns(v).items()}
