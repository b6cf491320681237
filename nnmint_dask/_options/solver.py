"""The options of one problem: its weights, its method and its solver."""

from collections.abc import Mapping
from dataclasses import dataclass

import nnmint_dask._options.parsers as parse
from nnmint_dask._errors import OptionError
from nnmint_dask._options.group import OptionGroup, Section, define
from nnmint_dask._registry import METHODS, SOLVERS, WEIGHTINGS, Method, Solver, Weighting
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn


def _meanings(records: Mapping[str, Method | Weighting | Solver]) -> str:
    return " ".join(f'"{name}" {record.meaning}.' for name, record in records.items())


def _by_solver(default: str) -> str:
    return ", ".join(f"{getattr(solver, default):g} for {name}" for name, solver in SOLVERS.items())


@dataclass(frozen=True, kw_only=True)
class SolverOptions(OptionGroup):
    """How one problem is solved."""

    weights: str = define(
        Section.METHOD,
        "wls_struct",
        "Which forecasts count as less certain, and so move more (the error covariance). "
        f"{_meanings(WEIGHTINGS)}",
        choices=WEIGHTINGS,
    )
    robust: bool = define(
        Section.METHOD,
        False,
        "Keep a forecast that has exploded or collapsed from spreading to the others, and mark it "
        "in `<value>_suspect`. It needs --weights that come from residuals or intervals.",
        parse.switch,
    )
    method: str = define(Section.METHOD, "nonnegative", _meanings(METHODS), choices=METHODS)
    solver: str = define(Section.SOLVER, "bpv", _meanings(SOLVERS), choices=SOLVERS)
    start: str = define(
        Section.SOLVER,
        "unconstrained",
        'Whether "pcg" and "sgp" start from the "unconstrained" or the "base" forecasts.',
        choices=("base", "unconstrained"),
    )
    tolerance: float | None = define(
        Section.SOLVER,
        None,
        "The largest relative error accepted.",
        parse.positive,
        "NUMBER",
        unset=_by_solver("tolerance"),
    )
    max_iterations: int | None = define(
        Section.SOLVER,
        None,
        "Fail after this many iterations.",
        parse.count,
        unset=_by_solver("max_iterations"),
        details="The failure is a `ConvergenceError`.",
    )
    clip_base: bool = define(
        Section.METHOD, False, "Set negative base forecasts to 0 first.", parse.switch
    )
    missing: str = define(
        Section.GAPS,
        "error",
        'Whether a bottom series without a forecast is an "error", or gets "zero".',
        choices=("error", "zero"),
    )
    strict: bool = define(
        Section.OUTPUT,
        False,
        "Make warnings errors. A run on files then publishes nothing.",
        parse.switch,
        details="`InputError` is raised in place of any `NnmintWarning`.",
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

    @property
    def weighs_each_problem(self) -> bool:
        """Whether W differs between the horizons of a group."""
        return self.robust or bool(self.weighting.of_forecasts or self.weighting.of_intervals)

    def check_robust(self, has_variances: bool = False) -> None:
        """`has_variances` says that the user gave W itself."""
        if self.robust and "weights" not in self.chosen_method.uses:
            raise refusal(spell("robust"), spell("method", self.method), "robust")
        if self.robust and not (has_variances or self.weighting.is_in_units):
            able = [name for name, weighting in WEIGHTINGS.items() if weighting.is_in_units]
            raise OptionError(
                f"{spell('robust')} needs variances in the forecasts' units, which "
                f"{spell('weights', self.weights)} lacks. Use one of {', '.join(able)}. Or drop "
                f"it and use {spell('weights', 'wls_forecast')}, which is fairly robust itself.",
                "robust",
            )

    def check_intervals(self, given: bool, value: str = "") -> None:
        if self.weighting.of_intervals and not given:
            whose = f" for '{value}'" if value else ""
            raise OptionError(
                f"{spell('weights', self.weights)} needs the base forecasts' own quantiles, and "
                f"there are none{whose}. Name them with {spell('base_quantiles')}, or use "
                f"{spell('weights', 'wls_forecast')}.",
                "weights",
            )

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

    def check_bound(self, bound: str) -> None:
        """Raise unless the method and the solver take this one of fixed, lower and upper."""
        for cause, chosen, records in (
            ("method", self.method, METHODS),
            ("solver", self.effective_solver, SOLVERS),
        ):
            able = [spell(cause, name) for name in records if bound in records[name].uses]
            if bound not in records[chosen].uses:
                raise OptionError(
                    f"{spell(bound)} needs {' or '.join(able)}. "
                    f"It does not combine with {spell(cause, chosen)}.",
                    bound,
                )

    def check_combination(self, **given: object) -> None:
        """Raise if one of these options is set, and the method refuses it."""
        for name in self.chosen_method.refuses:
            if given.get(name):
                raise refusal(spell("method", self.method), spell(name), name)


def refusal(one: str, other: str, name: str, remedy: str = "Drop one of them.") -> OptionError:
    """Return the error for two options, as the user writes them, that do not go together."""
    return OptionError(f"{one} does not combine with {other}. {remedy}", name)
