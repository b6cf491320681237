"""The options that give a table's columns their roles."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import nnmint_dask._options.parsers as parse
from nnmint_dask._axes import Axes
from nnmint_dask._errors import OptionError
from nnmint_dask._options.added import AddedNames
from nnmint_dask._options.draws import DrawOptions, SamplingPlan
from nnmint_dask._options.group import Section, define, warn_unused
from nnmint_dask._options.quantile_names import find_quantile_columns, model_name
from nnmint_dask._options.solver import refusal
from nnmint_dask._spelling import spell

MAX_KEYS = 62  # the keys that a row sets are the bits of one signed 64-bit integer
MAX_LEVELS = 1_024  # every combination of ten crossed keys


@dataclass(frozen=True, kw_only=True)
class TableOptions(DrawOptions, AddedNames):
    """What a table's columns mean, and how its problems are solved."""

    keys: tuple[str, ...] = define(
        Section.COLUMNS,
        (),
        "The columns that name a series. A row is null (empty) in the keys that it sums over.",
        parse.column_names,
    )
    hierarchy: Any = define(
        Section.IDS,
        None,
        "In place of --keys: a `parent`, `child` list, or hierarchicalforecast's `S_df`.",
        parse.hierarchy,
    )
    id: str = define(
        Section.IDS,
        "unique_id",
        "The id column, for --hierarchy or --id-separator.",
        metavar="COLUMN",
    )
    id_separator: str | None = define(
        Section.IDS,
        None,
        'In place of --keys: what separates the levels within an id, as "/" does in '
        '"North/007/milk".',
        parse.separator,
        "TEXT",
        details='A part that is absent or "*" is summed over.',
    )
    time: str = define(Section.COLUMNS, "ds", "The time column.", metavar="COLUMN")
    value: tuple[str, ...] = define(
        Section.COLUMNS,
        ("forecast",),
        "The columns of base forecasts, one per model. Each is reconciled on its own.",
        parse.column_names,
    )
    group: tuple[str, ...] = define(
        Section.COLUMNS,
        (),
        "Columns that split the data into independent hierarchies, such as a country.",
        parse.column_names,
    )
    residuals: Any = define(
        Section.METHOD,
        None,
        "Past one-step errors, for estimated weights and for quantiles.",
        parse.path_or_table,
        details="They have the columns that name a series and a time, and `residual` or "
        "`<value>_residual`.",
    )
    history: Any = define(
        Section.TOP_DOWN,
        None,
        "Past actuals of the bottom series in a column `y`, for --proportions.",
        parse.path_or_table,
    )
    overrides: Any = define(
        Section.PLANS,
        None,
        "A planner's changes. Each row names a series, and has one of `set`, `add` and `percent`. "
        "Adds `<value>_plan`, in which its branch moves in proportion, and all still adds up.",
        parse.path_or_table,
        details="An empty group, time or period stands for all of them.",
    )
    fixed: str | None = define(
        Section.PLANS,
        None,
        "A column that is true, or 1, for forecasts that must come out unchanged.",
        metavar="COLUMN",
    )
    lower: str | None = define(
        Section.PLANS,
        None,
        "A column with the least that each forecast may become. Null means 0. It may be negative.",
        metavar="COLUMN",
    )
    upper: str | None = define(
        Section.PLANS,
        None,
        "A column with the most that each forecast may become. Null means no limit.",
        metavar="COLUMN",
    )
    whole_units: bool = define(
        Section.PLANS,
        False,
        "Add `<value>_units`: whole numbers that add up, close to the plan, or else to the "
        "reconciled forecasts.",
        parse.switch,
    )
    period: str | None = define(
        Section.PERIODS,
        None,
        'The column with each row\'s length: "hour", "day", "week", "month", "quarter", "year", or '
        'a number of them, such as "4 weeks". Rows that overlap in time then add up too.',
        metavar="COLUMN",
        details="One series needs neither --keys nor --hierarchy.",
    )
    period_label: str = define(
        Section.PERIODS,
        "start",
        'Whether the time is a period\'s first day ("start") or its last ("end").',
        choices=("start", "end"),
    )
    partial: str = define(
        Section.PERIODS,
        "error",
        'Whether a period that shorter rows cover only in part is an "error", or the rest of it '
        'gets its share by duration ("prorate").',
        choices=("error", "prorate"),
    )
    childless: str = define(
        Section.GAPS,
        "error",
        'Whether an aggregate with nothing beneath it is an "error", becomes a bottom series '
        '("leaf"), or gets "zero".',
        choices=("error", "leaf", "zero"),
    )
    allow_varying: bool = define(
        Section.GAPS, False, "Accept series that only some times of a group have.", parse.switch
    )
    total_label: str | tuple[str, ...] | None = define(
        Section.COLUMNS,
        None,
        'A key value, such as "Total", to read as null and to write back. May be repeated.',
        parse.labels,
        details="For that, pass a list.",
    )
    base_quantiles: str | tuple[str, ...] = define(
        Section.QUANTILES,
        "auto",
        "The base forecasts' own quantiles, for draws and for their intervals: each column with "
        'its probability, "none", or "auto" for the names that common libraries give them.',
        parse.quantile_columns,
        "auto|none|COLUMN=0.1,...",
        details="Without any, draws are made from --residuals.",
    )
    sample: str | None = define(
        Section.QUANTILES,
        None,
        "If the rows are draws: the column that tells them apart.",
        metavar="COLUMN",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        keys, hierarchy = spell("keys"), spell("hierarchy")
        layouts = bool(self.keys) + (self.hierarchy is not None) + bool(self.id_separator)
        if layouts > 1 or not (layouts or self.period):
            raise OptionError(
                f"Pass either {keys}, the columns that name a series, or {hierarchy}, or "
                f"{spell('id_separator')} for ids that hold their levels.",
                "keys",
            )
        if len(self.keys) > MAX_KEYS:
            raise OptionError(
                f"{keys} names {len(self.keys)} columns; the limit is {MAX_KEYS}. "
                f"Give a deeper tree as a parent, child list with {hierarchy}.",
                "keys",
            )
        if self.total_label is not None and not (self.keys or self.id_separator):
            raise OptionError(
                f"{spell('total_label')} goes with {keys}, not {hierarchy}.", "total_label"
            )
        if not self.value:
            raise OptionError(f"{spell('value')} must name at least one column.", "value")
        quantiles = [column for column, _ in self._quantiles]
        named = [*self._role_columns, *quantiles]
        for value in set(self.value) & set(quantiles):  # it may be one of its own quantiles
            named.remove(value)
        for column in named:
            if named.count(column) > 1:
                raise OptionError(
                    f"The column '{column}' is named twice. Each column has one role: "
                    "key, group, time, period, sample, value, base quantile, fixed or bound.",
                    "keys",
                )
        self.check_sample(self.sample)
        self.check_combination(period=self.period)
        self.check_robust()
        self.check_residuals(self.residuals is not None)
        self.check_level(self.keys)
        self.check_history(self.history is not None)
        for name in ("fixed", "lower", "upper"):
            if getattr(self, name):
                self.check_bound(name)
        for name in ("quantiles", "keep_draws", "sample") if self.whole_units else ():
            if getattr(self, name):
                remedy = "Draws are not rounded, so make each in a run of its own."
                raise refusal(spell("whole_units"), spell(name), "whole_units", remedy)
        if self.makes_plan and self.sample:
            raise refusal(spell("overrides"), spell("sample"), "overrides")
        if self.needs_history and self.wants_distribution and self.residuals is not None:
            remedy = f"Draw from base quantiles alone, or use {spell('proportions', 'forecast')}."
            raise refusal(spell("history"), spell("residuals"), "residuals", remedy)
        if not self._seeks_quantiles:
            self.samplings  # noqa: B018 (it raises what it can before any data is read)
            for value in self.value:
                self.check_intervals(bool(self.base_quantile_columns(value)), value)

    def resolved(self, names: Iterable[str]) -> Self:
        """Return the options with `auto` replaced by the base quantiles among these columns."""
        if not self._seeks_quantiles:
            return self
        return replace(self, base_quantiles=self.found_quantiles(names) or "none")  # type: ignore[arg-type]

    def found_quantiles(self, names: Iterable[str]) -> dict[str, float]:
        """Return the probability of each of these columns that `auto` takes for a base quantile."""
        others = [name for name in names if self._seeks_quantiles and name not in self.columns]
        return {
            column: probability
            for value in self.value
            for column, probability in find_quantile_columns(
                others, value, len(self.value) == 1
            ).items()
        }

    @property
    def makes_plan(self) -> bool:
        return self.overrides is not None

    @property
    def uses_base_quantiles(self) -> bool:
        return (self.wants_distribution or bool(self.weighting.of_intervals)) and not self.sample

    @property
    def _seeks_quantiles(self) -> bool:
        return self.base_quantiles == "auto" and self.uses_base_quantiles

    @property
    def _is_sampling_open(self) -> bool:
        """Whether the source of the draws still depends on the table's columns."""
        return self._seeks_quantiles and self.wants_distribution

    @property
    def _quantiles(self) -> list[tuple[str, float]]:
        if isinstance(self.base_quantiles, str) or not self.uses_base_quantiles:
            return []
        return [(c, float(p)) for c, _, p in (item.rpartition("=") for item in self.base_quantiles)]

    def base_quantile_columns(self, value: str) -> dict[str, float]:
        """Return a value column's base quantiles, in rising order. The options are `resolved`."""
        model = model_name(value)  # which M and M-median share
        own = {column: p for column, p in self._quantiles if self._model_of(column) == model}
        for (one, p), (other, q) in pairwise(own.items()):
            if p == q:
                raise OptionError(
                    f"The columns '{one}' and '{other}' are both the {p:g} quantile of '{value}'. "
                    f"Name those to use with {spell('base_quantiles')}.",
                    "base_quantiles",
                )
        if set(own.values()) == {0.5} or list(own) == [value]:
            raise OptionError(
                f"'{next(iter(own))}' alone says nothing of the spread of '{value}'. "
                f"Add other columns to {spell('base_quantiles')}.",
                "base_quantiles",
            )
        return own

    def _model_of(self, column: str) -> str:
        models = set(map(model_name, self.value))
        owners = [model for model in models if len(models) == 1 or column.startswith(model)]
        if not owners:
            raise OptionError(
                f"{spell('base_quantiles')} names '{column}', and there are several value columns. "
                "Start each quantile's name with that of its value column.",
                "base_quantiles",
            )
        return max(owners, key=len)

    @property
    def samplings(self) -> list[SamplingPlan]:
        """One for each value column, or none without draws. The options are `resolved`."""
        given = {"sample": bool(self.sample), "residuals": self.residuals is not None}
        samplings = [
            self.sampling(value, base_quantiles=bool(self.base_quantile_columns(value)), **given)
            for value in self.value
        ]
        return [sampling for sampling in samplings if sampling]

    @property
    def draws_use_residuals(self) -> bool:
        """Until the options are `resolved`, whether they may."""
        return self._is_sampling_open or any(sampling.uses_residuals for sampling in self.samplings)

    @property
    def keeps_every_residual(self) -> bool:
        """Whether tasks hold a series × periods matrix of them."""
        is_drawn_on = self.residuals is not None and self.draws_use_residuals
        is_summed = bool(self.period) and self.needs_residuals  # over longer periods
        return is_drawn_on or is_summed or self.weighting.residuals == "every period"

    @property
    def uses_residuals(self) -> bool:
        return self.residuals is not None and (self.needs_residuals or self.draws_use_residuals)

    @property
    def effective_tolerance(self) -> float:
        return self.draw_tolerance if self.sample else super().effective_tolerance

    def warn_of_unused_options(self) -> None:
        super().warn_of_unused_options()
        self.warn_of_unused_residuals(self.residuals is not None and not self.uses_residuals)
        self.warn_of_unused_history(self.history is not None)
        if not self._is_sampling_open:
            self.warn_of_unused_draw_options(self.samplings)
        if self.sample:
            reason = f"with {spell('sample')}, whose rows are the draws"
            self.warn_if_set(["base_quantiles", "keep_draws"], reason)
        elif not self.uses_base_quantiles:
            self.warn_if_set(["base_quantiles"], f"without {spell('quantiles')}")
        if not self.period:
            self.warn_if_set(["period_label", "partial"], f"without {spell('period')}")
        if self.keys:
            self.warn_if_set(["id"], f"with {spell('keys')}")
        elif not self.has_ids:
            self.warn_if_set(["id"], f"without {spell('hierarchy')}")
        elif self.childless == "leaf" and self.hierarchy is not None:
            warn_unused("childless", f"with {spell('hierarchy')}, which names the bottom series")

    @property
    def obstacle_to_sharding(self) -> str | None:
        """An option that needs each problem on one worker, as the user writes it."""
        for name in ("hierarchy", "overrides"):
            if getattr(self, name) is not None:
                return spell(name)
        for name in ("quantiles", "keep_draws", "sample", "whole_units", "robust"):
            if getattr(self, name):
                return spell(name)
        for name, is_able in (
            ("method", self.chosen_method.can_shard),
            ("weights", self.weighting.can_shard),
            ("solver", self.effective_solver == DrawOptions.solver),
            ("childless", self.childless != "leaf"),
        ):
            if not is_able:
                return spell(name, getattr(self, name))
        has_keys = self.keys or self.id_separator
        return None if has_keys else f"a single series, without {spell('keys')}"

    @property
    def has_ids(self) -> bool:
        return self.hierarchy is not None or self.id_separator is not None

    @property
    def axes(self) -> Axes:
        given = self.total_label
        labels = (given,) if isinstance(given, str) else given or ()
        sample, period = ((name,) if name else () for name in (self.sample, self.period))
        series = (self.id,) if self.has_ids else self.keys
        return Axes(self.group, self.time, series, labels, sample, period, self.id_separator)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column of the forecasts that has a role."""
        quantiles = (column for column, _ in self._quantiles if column not in self.value)
        return (*self._role_columns, *quantiles)

    @property
    def _role_columns(self) -> tuple[str, ...]:
        fixed = (self.fixed,) if self.fixed else ()
        # One column may be both bounds, which holds its rows at its values.
        return (*self.axes.row, *self.value, *fixed, *dict.fromkeys(self.bound_columns.values()))

    @property
    def bound_columns(self) -> dict[str, str]:
        """The columns of lower and upper bounds, by option."""
        return {name: column for name in ("lower", "upper") if (column := getattr(self, name))}
