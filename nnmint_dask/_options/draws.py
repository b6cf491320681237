"""The options of quantiles and draws."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple

import nnmint_dask._options.parsers as parse
from nnmint_dask._errors import OptionError
from nnmint_dask._options.group import Section, define
from nnmint_dask._options.top_down import TopDownOptions
from nnmint_dask._spelling import spell

DRAW_TOLERANCE = 1e-6


class Recipe(NamedTuple):
    """How the base draws of one value column are made."""

    source: Literal["sample", "base quantiles", "residuals"]
    dependence: str  # "given" leaves the source's draws in their order

    @property
    def uses_residuals(self) -> bool:
        return "residuals" in (self.source, self.dependence)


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
    draws: int = define(
        Section.QUANTILES,
        200,
        "How many draws to make of each problem. Residuals alone give one for each period.",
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
        self.check_combination(quantiles=self.quantiles, keep_draws=self.keep_draws)

    @property
    def wants_distribution(self) -> bool:
        return bool(self.quantiles) or self.keep_draws

    @property
    def draw_tolerance(self) -> float:
        return self.tolerance or max(DRAW_TOLERANCE, self.chosen_solver.tolerance)

    def recipe(
        self, value: str = "", *, sample: bool, base_quantiles: bool, residuals: bool
    ) -> Recipe | None:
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
            return Recipe("sample", self.dependence or "given")
        if base_quantiles and self.dependence == "given":
            raise OptionError(
                f"Base quantiles do not say how series move together, so there is no dependence "
                f"to keep. Drop {spell('dependence', 'given')}.",
                "dependence",
            )
        if base_quantiles:
            default = "residuals" if residuals else "hierarchy"
            return Recipe("base quantiles", self.dependence or default)
        if residuals:  # which have their own ranks already
            return Recipe("residuals", "hierarchy" if self.dependence == "hierarchy" else "given")
        wish = "quantiles" if self.quantiles else "keep_draws"
        whose = f" for '{value}'" if value else ""
        raise OptionError(
            f"{spell(wish)} needs a source of spread, and there is none{whose}. Pass "
            f"{spell('residuals')}, or the base forecasts' own quantiles "
            f"({spell('base_quantiles')}) or draws ({spell('sample')}).",
            wish,
        )

    def warn_of_unused_draw_options(self, recipes: Collection[Recipe]) -> None:
        if not recipes:
            self.warn_if_set(["draws", "seed", "dependence"], f"without {spell('quantiles')}")
        elif any(recipe.source == "sample" for recipe in recipes):
            self.warn_if_set(["draws"], f"with {spell('sample')}, which gives the draws")
        if recipes and all(recipe == ("sample", "given") for recipe in recipes):
            self.warn_if_set(["seed"], f"with {spell('sample')}, whose draws are kept as given")
