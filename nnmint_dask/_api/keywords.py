"""The types of the public functions' keywords, and the check for a misspelt one.

The choices here are for editors and type checkers. At run time they come from the options.
"""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import Any, Literal, Protocol, TypeVar, cast

from nnmint_dask._errors import OptionError, suggest

Function = TypeVar("Function", bound=Callable[..., Any])

WeightingName = Literal["ols", "wls_struct", "wls_var", "wls_forecast", "mint_shrink", "mint_cov"]
MethodName = Literal["nonnegative", "unconstrained", "clip", "bottom-up", "top-down"]
Proportions = Literal["forecast", "average", "totals"]
SolverName = Literal["bpv", "pcg", "sgp"]
Start = Literal["base", "unconstrained"]
Missing = Literal["error", "zero"]
Childless = Literal["error", "leaf", "zero"]
PeriodLabel = Literal["start", "end"]
Partial = Literal["error", "prorate"]
Dependence = Literal["given", "residuals", "hierarchy"]
DecimalMark = Literal[".", ","]
Format = Literal["parquet", "delta"]

ColumnNames = str | Iterable[str]  # a string may list several, separated by commas
TotalLabels = str | int | Iterable[str | int]
Probabilities = float | str | Iterable[float]
QuantileColumns = str | Mapping[str, float]  # "auto", "none", or each column's probability
PathName = str | os.PathLike[str]


class DaskClient(Protocol):
    """A Dask `Client`, which is slow to import."""

    def scheduler_info(self) -> Any: ...


def checking_keywords(remedies: Mapping[str, str] = {}) -> Callable[[Function], Function]:
    """Make an unknown keyword an `InputError` that gives its remedy, or else the nearest name."""

    def decorate(function: Function) -> Function:
        known = [name for name in inspect.signature(function).parameters if name != "self"]

        @wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords:
                if name not in known:
                    remedy = remedies.get(name) or suggest(name, known)
                    raise OptionError(f"There is no option '{name}'. {remedy}", name)
            return function(*arguments, **keywords)

        return cast(Function, checked)

    return decorate
