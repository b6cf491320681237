"""The options that `verify`, `evaluate`, `report` and `compare` share."""

from dataclasses import dataclass

from nnmint_dask._options import OptionGroup, ReadOptions, Section
from nnmint_dask._options import parsers as parse
from nnmint_dask._options.group import define

# Of the options of `reconcile`, those that `compare` chooses, and those that it does not score.
_CHOSEN = ("method", "weights", "robust", "proportions", "match_point", "solver", "start")
NOT_COMPARED = (*_CHOSEN, "sample", "keep_draws", "whole_units", "overrides", "strict")


@dataclass(frozen=True, kw_only=True)
class MovedOptions(OptionGroup):
    hierarchy: str | None = define(
        Section.IDS, None, "The run's hierarchy, if it has moved since.", parse.path
    )
    residuals: str | None = define(
        Section.QUANTILES, None, "The run's residuals, if its inputs have moved since.", parse.path
    )


@dataclass(frozen=True, kw_only=True)
class ActualsOptions(ReadOptions):
    """Where the actuals are, and how they are read."""

    actuals: str | None = define(
        Section.COLUMNS, None, "What happened at the bottom level, as Parquet or CSV.", parse.path
    )
    actual: str = define(Section.COLUMNS, "y", "The column of observed values.", metavar="COLUMN")
    absent_actuals: str = define(
        Section.GAPS,
        "skip",
        'Where a bottom series has no actual: "skip" it and the sums above it, or take "zero".',
        choices=("skip", "zero"),
    )
    scratch: str | None = define(
        Section.CLUSTER,
        None,
        "A folder that workers share, for regrouping rows.",
        parse.path,
        unset="the system's temporary folder; on a cluster, the output's _staging if there is one",
    )
