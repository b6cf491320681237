"""The options of quantiles, and how the draws behind them are made."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple

import nnmint_dask._options.parsers as parse
from nnmint_dask._errors import OptionError
from nnmint_dask._options.group import Section, define
from nnmint_dask._options.solver import refusal
from nnmint_dask._options.top_down import TopDownOptions
from nnmint_dask._spelling import spell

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
        if self.makes_plan and self.wants_distribution:
            object.__setattr__(self, "match_point", True)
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
    def makes_plan(self) -> bool:
        """Whether there are overrides. Draws are then matched to the plan."""
        return False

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
