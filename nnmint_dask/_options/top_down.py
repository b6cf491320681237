"""The options of top-down's split."""

from dataclasses import dataclass

import nnmint_dask._options.parsers as parse
from nnmint_dask._errors import OptionError, suggest
from nnmint_dask._options.group import Section, define, warn_unused
from nnmint_dask._options.solver import SolverOptions
from nnmint_dask._spelling import spell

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
