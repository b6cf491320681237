"""The public functions' keywords: their types, their docstrings, and the check for misspellings.

The choices here are for editors and type checkers. At run time they come from the options.
"""

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import wraps
from typing import Any, Literal, Protocol, TypeVar, cast

from nnmint_dask._errors import OptionError, suggest
from nnmint_dask._options import OptionGroup, definitions

Function = TypeVar("Function", bound=Callable[..., Any])

WeightingName = Literal[
    "ols", "wls_struct", "wls_var", "wls_forecast", "wls_interval", "mint_shrink", "mint_cov"
]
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


def documenting(*groups: type[OptionGroup]) -> Callable[[Function], Function]:
    """Complete a docstring's `Args:` from these options' definitions, in the signature's order.

    An entry that is written there takes the definition's place, or includes it as `{help}`.
    """
    shared = {name: option.python_help for name, option in definitions(*groups).items()}

    def decorate(function: Function) -> Function:
        if function.__doc__ is None:  # under python -OO
            return function
        opening, _, written = inspect.cleandoc(function.__doc__).partition("Args:\n")
        entries = dict(shared)
        for name, text in re.findall(r"^    (\w+): (.+(?:\n {8}.+)*)", written, re.MULTILINE):
            entries[name] = " ".join(text.split()).replace("{help}", shared.get(name, ""))
        wrapper = textwrap.TextWrapper(96, " " * 4, " " * 8, break_on_hyphens=False)
        names = inspect.signature(function).parameters
        filled = "\n".join(wrapper.fill(f"{name}: {entries[name]}") for name in names)
        function.__doc__ = f"{opening}Args:\n{filled}"
        return function

    return decorate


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


def taking(
    *groups: type[OptionGroup], without: Collection[str] = ()
) -> Callable[[Function], Function]:
    """Spell out a function's `**options` as these options, which are then checked and explained."""
    options = definitions(*groups)

    def decorate(function: Any) -> Any:
        *own, _ = (signature := inspect.signature(function)).parameters.values()
        more = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default)
            for name, option in options.items()
            if name not in (*without, *signature.parameters)
        ]
        function.__signature__ = signature.replace(parameters=[*own, *more])
        return documenting(*groups)(checking_keywords()(function))

    return decorate
