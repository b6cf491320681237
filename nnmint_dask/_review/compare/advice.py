"""What a comparison advises: its tables, its JSON, and the command for each candidate."""

import os
import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import chain, count
from statistics import fmean
from typing import Any

from nnmint_dask._errors import counted
from nnmint_dask._io.opening import Sources, unused_read_options
from nnmint_dask._options import ClusterOptions, InputOptions, TableOptions, option_names
from nnmint_dask._review.commands import flags_for, reconcile_command
from nnmint_dask._review.compare.candidates import DEFAULT, Candidate, LeftOut
from nnmint_dask._review.evaluate.actual_times import AssumedPeriod
from nnmint_dask._review.evaluate.score_tables import aligned, describe_counts
from nnmint_dask._review.evaluate.scores import Counts, Coverage, Scores
from nnmint_dask._review.formats import share, shortened
from nnmint_dask._storage import storage

_FIRST = ("keys", "hierarchy", "id", "group", "time", "value")
_LAST = ("method", "weights", "robust", "level", "proportions", "residuals", "history")
_SHOWN = 5  # the best candidates, beside the default


@dataclass(frozen=True)
class Standing:
    """One candidate's scores. Levels run from the top down."""

    candidate: Candidate
    by_level: dict[str, float]  # RMSE over the base's
    negatives: int
    pinball: dict[str, float]  # with quantiles: their loss over the base's, by level
    coverage: dict[str, Coverage]  # of the ranking's `interval`, by level

    @property
    def ranked(self) -> dict[str, float]:
        return self.pinball or self.by_level

    @property
    def score(self) -> float:
        """The mean over levels, of pinball loss if there are quantiles, and else of RMSE."""
        return fmean(self.ranked.values())


@dataclass(frozen=True)
class Ranking:
    """Of one value column. All candidates are scored on the same rows."""

    standings: list[Standing]  # the best first
    base: dict[str, Scores]  # by level
    overall: Scores
    interval: str | None  # with quantiles: the one nearest to 80%

    @property
    def unscored(self) -> list[str]:
        """The levels at which nothing was compared, or the base made no error."""
        return [level for level in self.base if level not in self.standings[0].ranked]


@dataclass(frozen=True)
class Comparison:
    """What `compare` found. Printed, it gives the command's text."""

    rankings: dict[str, Ranking]  # by value column
    left_out: LeftOut  # with the error that ruled each out
    assumed: AssumedPeriod | None  # of actuals without a period column
    _given: Mapping[str, Any] = field(repr=False)  # the options, as the user wrote them
    _sources: Sources = field(repr=False)

    def command(self, candidate: Candidate, column: str) -> str:
        """Return the `nnmint reconcile` command that runs a candidate on a value column.

        Its output is a folder that is free now, and one of its own for each value column.
        """
        given, reading = TableOptions.take(self._given), InputOptions.take(self._given)
        options = replace(candidate.applied_to(given), value=(column,))
        others = [name for name in option_names(TableOptions) if name not in (*_FIRST, *_LAST)]
        flags = flags_for(options, (*_FIRST, *others, *_LAST))
        roles = [role for role in self._sources if role == "input" or getattr(options, role)]
        unused = unused_read_options(f.path for role in roles for f in self._sources[role].files)
        flags += flags_for(reading, [n for n in option_names(InputOptions) if n not in unused])
        if isinstance((cluster := ClusterOptions.take(self._given)).scheduler, str):  # no client
            flags += flags_for(cluster, option_names(ClusterOptions))
        paths = self._given["input"]
        inputs = list(map(os.fspath, paths if isinstance(paths, list | tuple) else [paths]))
        own = "_" + re.sub(r"[^\w-]", "_", column) if len(given.value) > 1 else ""
        suffixes = chain([own], (f"{own}_{k}" for k in count(2)))
        starts = (reconcile_command(inputs, suffix) for suffix in suffixes)
        return shlex.join([*next(words for words in starts if _is_free(words[-1])), *flags])

    def __str__(self) -> str:
        return describe_comparison(self, shows_all=False)


def _is_free(output: str) -> bool:
    path = storage.resolve(output)
    return storage.entry(path) is None and not storage.walk(path)


def comparison_record(compared: Comparison) -> dict[str, Any]:
    def record(column: str, ranking: Ranking) -> dict[str, Any]:
        standings = [
            {
                "name": str(own.candidate),
                **asdict(own.candidate),
                "relative_rmse": fmean(own.by_level.values()),
                "by_level": own.by_level,
                "negatives": own.negatives,
                "command": compared.command(own.candidate, column),
                **(_quantile_record(own) if ranking.interval else {}),
            }
            for own in ranking.standings
        ]
        return {
            **{name: getattr(ranking.overall, name) for name in Counts.__dataclass_fields__},
            "base_rmse": {level: scores.rmse.base for level, scores in ranking.base.items()},
            "unscored_levels": ranking.unscored,
            "ranking": standings,
        }

    return {
        "input": compared._sources["input"].name,
        "values": {column: record(column, own) for column, own in compared.rankings.items()},
        "left_out": [
            {"name": str(candidate), **asdict(candidate), "reason": str(error)}
            for candidate, error in compared.left_out.items()
        ],
        "assumed_period": str(compared.assumed.kind) if compared.assumed else None,
    }


def _quantile_record(standing: Standing) -> dict[str, Any]:
    return {
        "relative_pinball": standing.score,
        "pinball_by_level": standing.pinball,
        "coverage": {level: asdict(own) for level, own in standing.coverage.items()},
    }


def describe_comparison(compared: Comparison, shows_all: bool) -> str:
    blocks = [str(compared.assumed)] if compared.assumed else []
    for column, ranking in compared.rankings.items():
        blocks += [_introduction(column, ranking), _table(ranking, shows_all)]
    if compared.left_out:
        blocks.append(_describe_left_out(compared.left_out))
    for column, ranking in compared.rankings.items():
        best = ranking.standings[0]
        verdict = f"The best for {column} is {best.candidate}"
        if round(best.score, 3) > 1:
            verdict += ", though the base forecasts were more accurate"
        blocks.append(f"{verdict}:\n  {compared.command(best.candidate, column)}")
        safe = next((own.candidate for own in ranking.standings if not own.negatives), None)
        if best.negatives and safe:
            command = compared.command(safe, column)
            blocks.append(f"The best without negative forecasts is {safe}:\n  {command}")
    return "\n\n".join(blocks)


def _introduction(column: str, ranking: Ranking) -> str:
    best, measure = ranking.standings[0], "Pinball loss" if ranking.interval else "RMSE"
    text = (
        f"{column}: {describe_counts(ranking.overall, 'forecast')}.\n"
        f"{measure} over the base's, at {counted(len(best.ranked), 'level')}. Below 1 is better."
    )
    if ranking.interval:
        mean, least = _held(own.base for own in best.coverage.values())
        text += f"\nThe base's interval ({ranking.interval}) held {mean} of the actuals on average "
        text += f"over levels, and at least {least}."
    if ranking.unscored:
        text += "\nNot scored, since nothing was compared there or the base made no error: "
        text += f"{shortened('; '.join(ranking.unscored), 400)}."
    return text


def _held(by_level: Iterable[float | None]) -> list[str]:
    shares = [own or 0.0 for own in by_level]
    return [share(fmean(shares)), share(min(shares))]


def _table(ranking: Ranking, shows_all: bool) -> str:
    more = ["held", "at least", "RMSE"] if ranking.interval else []
    lines = [["method", "mean", "highest level", "lowest level", "worst level", *more, "negatives"]]
    standings = ranking.standings
    # The advice names the best without negative forecasts, so that is shown too.
    named = DEFAULT, next((own.candidate for own in standings if not own.negatives), None)
    for place, own in enumerate(standings):
        if not (shows_all or place < _SHOWN or own.candidate in named):
            continue
        ratios = list(own.ranked.values())
        cells = [f"{ratio:.3f}" for ratio in (own.score, ratios[0], ratios[-1], max(ratios))]
        if ranking.interval:
            cells += _held(level.reconciled for level in own.coverage.values())
            cells.append(f"{fmean(own.by_level.values()):.3f}")
        name = shortened(str(own.candidate)) + " (default)" * (own.candidate == DEFAULT)
        lines.append([name, *cells, f"{own.negatives:,}"])
    hidden = len(standings) - len(lines[1:])
    return aligned(lines) + f"\n{hidden} more: `nnmint compare --all` shows them." * bool(hidden)


def _describe_left_out(left_out: LeftOut) -> str:
    """The remedies are for a run with that candidate, so only the causes are given."""
    by_cause = defaultdict(list)
    for candidate, error in left_out.items():
        by_cause[str(error).splitlines()[0]].append(str(candidate))
    lines = (f"  {', '.join(names)}\n    {cause}" for cause, names in by_cause.items())
    return "\n".join(["Left out:", *lines])
