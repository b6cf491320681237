"""Every option, defined once for the command, the Python functions and workflow files."""

import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, Self, TypeVar

from nnmint_dask import _option_parsers as parse
from nnmint_dask._axes import Axes
from nnmint_dask._errors import OptionError, suggest
from nnmint_dask._registry import METHODS, SOLVERS, WEIGHTINGS, Method, Solver, Weighting
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn

MAX_KEYS = 62  # the keys that a row sets are the bits of one signed 64-bit integer

Function = TypeVar("Function", bound=Callable[..., Any])


def _option(
    default: Any,
    help: str,
    parser: Callable[[Any], Any] = parse.text,
    metavar: str | None = None,
    choices: Collection[str] = (),
) -> Any:
    """Define an option. `metavar` names its value in the help, where the parser does not."""
    details = {"help": help, "parser": parser, "metavar": metavar, "choices": choices}
    return field(default=default, metadata=details)


def _by_solver(default: str) -> str:
    """Return help that lists each solver's value of this attribute."""
    listed = "; ".join(f"{name}: {getattr(solver, default):g}" for name, solver in SOLVERS.items())
    return f"[default: {listed}]"


def warn_unused(name: str, reason: str) -> None:
    """Warn of an option that was given and has no effect. `reason` follows 'no effect'."""
    message = f"An option has no effect {reason}"
    warn("unused-option", message, example=spell(name), remedy="Drop it.")


def _parsed(option: Field[Any], given: Any) -> Any:
    if given is None:
        return option.default
    choices = option.metadata["choices"]
    try:
        value = option.metadata["parser"](given)
    except ValueError as wanted:
        shown = repr(given) if isinstance(given, str | numbers.Number) else type(given).__name__
        raise OptionError(
            f"{spell(option.name)} must be {' or '.join(choices) or wanted}, not {shown}.",
            option.name,
        ) from None
    if choices and value not in choices:
        raise OptionError(
            f"{spell(option.name)} cannot be '{value}'. {suggest(value, choices)}", option.name
        )
    return value


@dataclass(frozen=True, kw_only=True)
class OptionGroup:
    """Options that are parsed and checked as they are set. None stands for the default."""

    def __post_init__(self) -> None:
        for option in fields(self):
            object.__setattr__(self, option.name, _parsed(option, getattr(self, option.name)))

    @classmethod
    def take(cls, given: Mapping[str, Any]) -> Self:
        """Build the group from those of `given` that belong to it."""
        return cls(**{name: given[name] for name in option_names(cls) if name in given})

    def warn_if_set(self, names: Iterable[str], reason: str) -> None:
        """Warn of those of these unused options that differ from their defaults."""
        for name in names:
            if getattr(self, name) != getattr(type(self), name):
                warn_unused(name, reason)


@dataclass(frozen=True, kw_only=True)
class SolverOptions(OptionGroup):
    """How one problem is solved."""

    weights: str = _option(
        "wls_struct", "The error variances that weigh the base forecasts.", choices=WEIGHTINGS
    )
    method: str = _option(
        "nonnegative", "The optimal non-negative forecasts, or a baseline.", choices=METHODS
    )
    solver: str = _option("bpv", "The non-negative solver.", choices=SOLVERS)
    start: str = _option(
        "unconstrained", "Where pcg and sgp start.", choices=("base", "unconstrained")
    )
    tolerance: float | None = _option(
        None,
        f"The largest relative error accepted. {_by_solver('tolerance')}",
        parse.positive,
        "NUMBER",
    )
    max_iterations: int | None = _option(
        None, f"Fail after this many iterations. {_by_solver('max_iterations')}", parse.count
    )
    clip_base: bool = _option(False, "Set negative base forecasts to 0 first.", parse.switch)
    missing: str = _option(
        "error", "What a bottom series without a forecast gets.", choices=("error", "zero")
    )
    strict: bool = _option(
        False, "Make warnings errors, before anything is published.", parse.switch
    )

    @property
    def chosen_method(self) -> Method:
        return METHODS[self.method]

    @property
    def effective_solver(self) -> str:
        """Methods that take no solver make linear solves, which are steps of the default one."""
        return self.solver if "solver" in self.chosen_method.uses else SolverOptions.solver

    @property
    def chosen_solver(self) -> Solver:
        return SOLVERS[self.effective_solver]

    @property
    def weighting(self) -> Weighting:
        """Methods that take no weights get equal ones."""
        return WEIGHTINGS[self.weights if "weights" in self.chosen_method.uses else "ols"]

    @property
    def effective_tolerance(self) -> float:
        return self.tolerance or self.chosen_solver.tolerance

    @property
    def effective_max_iterations(self) -> int:
        return self.max_iterations or self.chosen_solver.max_iterations

    @property
    def needs_residuals(self) -> bool:
        return self.weighting.residuals != "none"

    def check_residuals(self, given: bool) -> None:
        if self.needs_residuals and not given:
            raise OptionError(
                f"{spell('weights', self.weights)} is estimated from residuals. "
                f"Pass {spell('residuals')}, or use {spell('weights', SolverOptions.weights)}.",
                "weights",
            )

    def warn_of_unused_residuals(self, given: bool) -> None:
        if given and not self.needs_residuals:
            cause = "weights" if "weights" in self.chosen_method.uses else "method"
            warn(
                "unused-residuals",
                "The residuals are not used",
                example=spell(cause, getattr(self, cause)),
                remedy=f"Drop {spell('residuals')}, or use {spell('weights', 'wls_var')}.",
            )

    def warn_of_unused_options(self) -> None:
        uses = self.chosen_method.uses
        unused = [n for n in ("solver", "weights", "tolerance", "max_iterations") if n not in uses]
        self.warn_if_set(unused, f"with {spell('method', self.method)}")
        if "start" not in self.chosen_solver.uses:
            cause = "solver" if "solver" in uses else "method"
            self.warn_if_set(["start"], f"with {spell(cause, getattr(self, cause))}")

    def check_fixed(self) -> None:
        """Raise unless the method and the solver can hold forecasts fixed."""
        for cause, chosen, records in (
            ("method", self.method, METHODS),
            ("solver", self.effective_solver, SOLVERS),
        ):
            able = [spell(cause, name) for name in records if "fixed" in records[name].uses]
            if "fixed" not in records[chosen].uses:
                raise OptionError(f"{spell('fixed')} needs {' or '.join(able)}.", "fixed")


@dataclass(frozen=True, kw_only=True)
class TableOptions(SolverOptions):
    """What a table's columns mean, and how its problems are solved."""

    keys: tuple[str, ...] = _option(
        (), "The columns that name a series; null where it sums over one.", parse.column_names
    )
    hierarchy: Any = _option(
        None, "In place of --keys: a parent, child list or an S_df table.", parse.path_or_table
    )
    id: str = _option("unique_id", "The id column that goes with --hierarchy.", metavar="COLUMN")
    time: str = _option("ds", "The time column.", metavar="COLUMN")
    value: tuple[str, ...] = _option(
        ("forecast",), "The columns of base forecasts, one per model.", parse.column_names
    )
    group: tuple[str, ...] = _option(
        (), "Columns that split the data into independent hierarchies.", parse.column_names
    )
    residuals: Any = _option(
        None, "One-step residuals, for wls_var, mint_shrink and mint_cov.", parse.path_or_table
    )
    fixed: str | None = _option(
        None, "A column of true or 1: these forecasts come out unchanged.", metavar="COLUMN"
    )
    childless: str = _option(
        "error",
        "What an aggregate with nothing beneath it becomes.",
        choices=("error", "leaf", "zero"),
    )
    allow_varying: bool = _option(
        False, "Accept series that are in some horizons of a group only.", parse.switch
    )
    total_label: str | tuple[str, ...] | None = _option(
        None, "Read this key value as null, and write it back. May be repeated.", parse.labels
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        keys, hierarchy = spell("keys"), spell("hierarchy")
        if bool(self.keys) == (self.hierarchy is not None):
            raise OptionError(
                f"Pass either {keys}, the columns that name a series, or {hierarchy}.", "keys"
            )
        if len(self.keys) > MAX_KEYS:
            raise OptionError(
                f"{keys} names {len(self.keys)} columns; the limit is {MAX_KEYS}. "
                f"Give a deeper tree as a parent, child list with {hierarchy}.",
                "keys",
            )
        if self.total_label is not None and not self.keys:
            raise OptionError(
                f"{spell('total_label')} goes with {keys}, not {hierarchy}.", "total_label"
            )
        if not self.value:
            raise OptionError(f"{spell('value')} must name at least one column.", "value")
        named = self.columns
        for column in named:
            if named.count(column) > 1:
                raise OptionError(
                    f"The column '{column}' is named twice. Each column has one role: "
                    "key, group, time, value or fixed.",
                    "keys",
                )
        self.check_residuals(self.residuals is not None)
        if self.fixed:
            self.check_fixed()

    def warn_of_unused_options(self) -> None:
        super().warn_of_unused_options()
        self.warn_of_unused_residuals(self.residuals is not None)
        if self.keys:
            self.warn_if_set(["id"], f"with {spell('keys')}")
        elif self.childless == "leaf":
            warn_unused("childless", f"with {spell('hierarchy')}, which names the bottom series")

    @property
    def axes(self) -> Axes:
        given = self.total_label
        labels = (given,) if isinstance(given, str) else given or ()
        return Axes(self.group, self.time, self.keys or (self.id,), labels)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column of the forecasts that has a role."""
        fixed = (self.fixed,) if self.fixed else ()
        return (*self.axes.row, *self.value, *fixed)

    @property
    def reconciled_columns(self) -> tuple[str, ...]:
        return tuple(f"{value}_reconciled" for value in self.value)


@dataclass(frozen=True, kw_only=True)
class CsvOptions(OptionGroup):
    """What settles an ambiguous CSV file. Each is detected where the file leaves no doubt."""

    encoding: str | None = _option(None, "A CSV file's encoding, such as cp1252.", metavar="NAME")
    delimiter: str | None = _option(
        None, "The character between a CSV file's cells.", metavar="CHAR"
    )
    decimal: str | None = _option(None, "A CSV file's decimal mark.", choices=(".", ","))
    date_format: str | None = _option(
        None,
        "How a CSV file writes times: %d/%m/%Y or the like, excel, integer or text.",
        metavar="FORMAT",
    )

    def warn_of_no_csv(self) -> None:
        self.warn_if_set(option_names(CsvOptions), "where no CSV file is read")


@dataclass(frozen=True, kw_only=True)
class ClusterOptions(OptionGroup):
    """Where tasks run. These never change a result."""

    scheduler: Any = _option(
        "threads", "threads, processes, or a tcp:// or tls:// address.", parse.scheduler, "WHERE"
    )
    workers: int | None = _option(
        None, "How many tasks run at once. [default: every core or worker thread]", parse.count
    )
    memory_limit: int | None = _option(
        None,
        "The memory that one worker process may use. [default: what it has]",
        parse.size,
        "SIZE",
    )
    timeout: float = _option(
        60.0, "How long to wait for a scheduler, or for a usable worker.", parse.positive, "SECONDS"
    )


@dataclass(frozen=True, kw_only=True)
class OutputOptions(OptionGroup):
    """What a run does with its output folder."""

    overwrite: bool = _option(False, "Replace a finished output.", parse.switch)
    keep_going: bool = _option(
        False, "Finish the good groups, and list the bad ones.", parse.switch
    )
    export: str | None = _option(None, "Also write the result as one CSV file.", parse.path)
    dry_run: bool = _option(False, "Give the plan, and write nothing.", parse.switch)


JOB_OPTIONS = (TableOptions, CsvOptions, OutputOptions, ClusterOptions)


def option_names(*groups: type[OptionGroup]) -> list[str]:
    return [option.name for group in groups for option in fields(group)]
