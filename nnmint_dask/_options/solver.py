"""The options of one problem: its method, its solver, top-down's split, and its draws."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import nnmint_dask._options.parsers as parse
from nnmint_dask._errors import OptionError, suggest
from nnmint_dask._options.group import OptionGroup, Section, define, warn_unused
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


PROPORTIONS = ("forecast", "average", "totals")


@dataclass(frozen=True, kw_only=True)
class TopDownOptions(SolverOptions):
    """Which level keeps its forecasts, and how they are split."""

    level: tuple[str, ...] | None = define(
        Section.TOP_DOWN,
        None,
        'The keys of the level that "top-down" keeps or, with --hierarchy, its depth.',
        parse.level,
        "KEYS",
        unset="the total",
    )
    proportions: str = define(
        Section.TOP_DOWN,
        "forecast",
        'How "top-down" splits: by the shares of the base forecasts ("forecast"), the mean of the '
        'shares in --history ("average"), or the shares of its sums ("totals").',
        choices=PROPORTIONS,
    )

    @property
    def depth(self) -> int:
        """The level, where series have no keys."""
        return int(self.level[0]) if self.level else 0

    @property
    def needs_history(self) -> bool:
        return self.chosen_method.keeps_level and self.proportions != "forecast"

    def check_level(self, keys: tuple[str, ...] = ()) -> None:
        """Raise unless the level is some of the `keys` or, without any, a depth."""
        if not (self.level and self.chosen_method.keeps_level):
            return
        if not keys and not (len(self.level) == 1 and self.level[0].isdecimal()):
            raise OptionError(
                f"Without {spell('keys')}, {spell('level')} is a depth, not "
                f"'{','.join(self.level)}'. Give 0 for the top, 1 for its children, and so on.",
                "level",
            )
        for name in self.level if keys else ():
            if name not in keys:
                raise OptionError(
                    f"{spell('level')} names '{name}', which is not one of {spell('keys')}. "
                    f"{suggest(name, keys)} For the total, drop {spell('level')}.",
                    "level",
                )

    def check_history(self, given: bool) -> None:
        if self.needs_history and not given:
            raise OptionError(
                f"{spell('proportions', self.proportions)} takes its shares from past actuals. "
                f"Pass {spell('history')}, or use {spell('proportions', 'forecast')}.",
                "proportions",
            )

    def warn_of_unused_history(self, given: bool) -> None:
        if given and not self.needs_history:
            cause = "proportions" if self.chosen_method.keeps_level else "method"
            warn_unused("history", f"with {spell(cause, getattr(self, cause))}")

    def warn_of_unused_options(self) -> None:
        super().warn_of_unused_options()
        if not self.chosen_method.keeps_level:
            self.warn_if_set(["level", "proportions"], f"with {spell('method', self.method)}")


DRAW_TOLERANCE = 1e-6


class SamplingPlan(NamedTuple):
    """How the base draws of one value column are made."""

    source: Literal["sample", "base quantiles", "residuals", "residuals' mean squares"]
    dependence: str  # "given" leaves the source's draws in their order

    @property
    def spreads_by_residuals(self) -> bool:
        return self.source.startswith("residuals")

    @property
    def uses_residuals(self) -> bool:
        return self.spreads_by_residuals or self.dependence == "residuals"


@dataclass(frozen=True, kw_only=True)
class DrawOptions(TopDownOptions):
    """Which quantiles are wanted, and how the draws behind them are made."""

    quantiles: tuple[float, ...] = define(
        Section.QUANTILES,
        (),
        "Add these quantiles of the reconciled draws, in columns such as `<value>_reconciled_q10`.",
        parse.probabilities,
        "0.1,0.9,...",
        details="They are probabilities, such as [0.1, 0.5, 0.9].",
    )
    match_point: bool = define(
        Section.QUANTILES,
        False,
        "Make the draws average to the reconciled forecasts, at every level. Without it, the bound "
        "at zero lifts the quantiles of sums of slow sellers.",
        parse.switch,
    )
    draws: int = define(
        Section.QUANTILES,
        200,
        "How many draws to make of each problem. Without --match-point, residuals alone give one "
        "for each period.",
        parse.draws,
        "N",
    )
    seed: int = define(Section.QUANTILES, 0, "Another seed gives other draws.", parse.seed, "N")
    keep_draws: bool = define(
        Section.QUANTILES,
        False,
        "Add `<value>_draws`: the reconciled draws, as a list.",
        parse.switch,
    )
    dependence: str | None = define(
        Section.QUANTILES,
        None,
        'How series move together: as the draws are "given", by the ranks of the "residuals", or '
        'by one factor that is fitted to the "hierarchy".',
        choices=("given", "residuals", "hierarchy"),
        unset='"given" for a --sample, else "residuals" if there are any, else "hierarchy"',
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("quantiles", "keep_draws"):
            if getattr(self, name) and name in self.chosen_method.refuses and not self.match_point:
                remedy = f"Add {spell('match_point')}, or drop one of them."
                raise refusal(spell("method", self.method), spell(name), name, remedy)

    def check_sample(self, given: object) -> None:
        """The user's own draws have no point forecast, and no interval."""
        self.check_combination(sample=given)
        for name in ("match_point", "robust"):
            if given and getattr(self, name):
                raise refusal(spell(name), spell("sample"), name)
        if given and self.weighting.of_intervals:
            raise refusal(spell("weights", self.weights), spell("sample"), "weights")

    @property
    def wants_distribution(self) -> bool:
        return bool(self.quantiles) or self.keep_draws

    @property
    def draw_tolerance(self) -> float:
        return self.tolerance or max(DRAW_TOLERANCE, self.chosen_solver.tolerance)

    def sampling(
        self, value: str = "", *, sample: bool, base_quantiles: bool, residuals: bool
    ) -> SamplingPlan | None:
        """Return how the draws of a `value` column are made of these inputs, if any are wanted."""
        if not (sample or self.wants_distribution):
            return None
        if self.dependence == "residuals" and not residuals:
            raise OptionError(
                f"{spell('dependence', 'residuals')} takes the ranks of the residuals. "
                f"Pass {spell('residuals')}, or use {spell('dependence', 'hierarchy')}.",
                "dependence",
            )
        if sample:
            return SamplingPlan("sample", self.dependence or "given")
        if base_quantiles and self.dependence == "given":
            raise OptionError(
                f"Base quantiles do not say how series move together, so there is no dependence "
                f"to keep. Drop {spell('dependence', 'given')}.",
                "dependence",
            )
        if base_quantiles:
            default = "residuals" if residuals else "hierarchy"
            return SamplingPlan("base quantiles", self.dependence or default)
        if residuals and self.match_point:
            dependence = "hierarchy" if self.dependence == "hierarchy" else "residuals"
            return SamplingPlan("residuals' mean squares", dependence)
        if residuals:  # which have their own ranks already
            return SamplingPlan(
                "residuals", "hierarchy" if self.dependence == "hierarchy" else "given"
            )
        wish = "quantiles" if self.quantiles else "keep_draws"
        whose = f" for '{value}'" if value else ""
        raise OptionError(
            f"{spell(wish)} needs a source of spread, and there is none{whose}. Pass "
            f"{spell('residuals')}, or the base forecasts' own quantiles "
            f"({spell('base_quantiles')}) or draws ({spell('sample')}).",
            wish,
        )

    def warn_of_unused_draw_options(self, samplings: Collection[SamplingPlan]) -> None:
        if not samplings:
            unused = ["match_point", "draws", "seed", "dependence"]
            self.warn_if_set(unused, f"without {spell('quantiles')}")
        elif any(sampling.source == "sample" for sampling in samplings):
            self.warn_if_set(["draws"], f"with {spell('sample')}, which gives the draws")
        if samplings and all(sampling == ("sample", "given") for sampling in samplings):
            self.warn_if_set(["seed"], f"with {spell('sample')}, whose draws are kept as given")
