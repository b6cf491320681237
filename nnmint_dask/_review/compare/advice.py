"""What a comparison advises: its tables, its JSON, and the command for each candidate."""

import re
import shlex
from collections import defaultdict
from dataclasses import asdict, dataclass, replace
from itertools import chain, count
from typing import Any

from nnmint_dask._errors import counted
from nnmint_dask._io.opening import Sources, unused_read_options
from nnmint_dask._options import ClusterOptions, InputOptions, TableOptions, option_names
from nnmint_dask._review.commands import flags_for, reconcile_command
from nnmint_dask._review.compare.candidates import Candidate, LeftOut
from nnmint_dask._review.compare.comparison import Compared, Ranking
from nnmint_dask._review.evaluate.score_tables import aligned, describe_counts
from nnmint_dask._review.evaluate.scores import Counts
from nnmint_dask._review.formats import shortened
from nnmint_dask._storage import storage

_FIRST = ("keys", "hierarchy", "id", "group", "time", "value")
_LAST = ("method", "weights", "level", "proportions", "residuals", "history")


@dataclass(frozen=True)
class Request:
    """The comparison as the user wrote it."""

    inputs: tuple[str, ...]
    options: TableOptions
    reading: InputOptions
    cluster: ClusterOptions


def command_for(candidate: Candidate, column: str, request: Request, sources: Sources) -> str:
    """Its output is a folder that is free now, and one of its own for each value column."""
    options = replace(candidate.applied_to(request.options), value=(column,))
    others = [name for name in option_names(TableOptions) if name not in (*_FIRST, *_LAST)]
    flags = flags_for(options, (*_FIRST, *others, *_LAST))
    read = [source for role, source in sources.items() if role == "input" or getattr(options, role)]
    unused = unused_read_options(file.path for source in read for file in source.files)
    flags += flags_for(request.reading, [n for n in option_names(InputOptions) if n not in unused])
    flags += flags_for(request.cluster, option_names(ClusterOptions))
    own = "_" + re.sub(r"[^\w-]", "_", column) if len(request.options.value) > 1 else ""
    suffixes = chain([own], (f"{own}_{k}" for k in count(2)))
    starts = (reconcile_command(request.inputs, suffix) for suffix in suffixes)
    return shlex.join([*next(words for words in starts if _is_free(words[-1])), *flags])


def _is_free(output: str) -> bool:
    path = storage.resolve(output)
    return storage.entry(path) is None and not storage.walk(path)


def comparison_record(compared: Compared, request: Request) -> dict[str, Any]:
    def record(column: str, ranking: Ranking) -> dict[str, Any]:
        standings = [
            {
                "name": str(own.candidate),
                **asdict(own.candidate),
                "relative_rmse": own.score,
                "by_level": own.by_level,
                "negatives": own.negatives,
                "command": command_for(own.candidate, column, request, compared.sources),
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
        "input": compared.sources["input"].name,
        "values": {column: record(column, own) for column, own in compared.rankings.items()},
        "left_out": [
            {"name": str(candidate), **asdict(candidate), "reason": str(error)}
            for candidate, error in compared.left_out.items()
        ],
        "assumed_period": str(compared.assumed.kind) if compared.assumed else None,
    }


def describe_comparison(compared: Compared, request: Request) -> str:
    blocks = [str(compared.assumed)] if compared.assumed else []
    for column, ranking in compared.rankings.items():
        blocks += [_introduction(column, ranking), _table(ranking)]
    if compared.left_out:
        blocks.append(_describe_left_out(compared.left_out))
    for column, ranking in compared.rankings.items():
        best = ranking.standings[0]
        verdict = f"The best for {column} is {best.candidate}"
        if round(best.score, 3) > 1:
            verdict += ", though the base forecasts were more accurate"
        blocks.append(
            f"{verdict}:\n  {command_for(best.candidate, column, request, compared.sources)}"
        )
        safe = next((own.candidate for own in ranking.standings if not own.negatives), None)
        if best.negatives and safe:
            command = command_for(safe, column, request, compared.sources)
            blocks.append(f"The best without negative forecasts is {safe}:\n  {command}")
    return "\n\n".join(blocks)


def _introduction(column: str, ranking: Ranking) -> str:
    levels = counted(len(ranking.standings[0].by_level), "level")
    text = (
        f"{column}: {describe_counts(ranking.overall, 'forecast')}.\n"
        f"RMSE over the base's, at {levels}. Below 1 is better."
    )
    if ranking.unscored:
        text += "\nNot scored, since nothing was compared there or the base made no error: "
        text += f"{shortened('; '.join(ranking.unscored), 400)}."
    return text


def _table(ranking: Ranking) -> str:
    lines = [["method", "mean", "highest level", "lowest level", "worst level", "negatives"]]
    for own in ranking.standings:
        ratios = list(own.by_level.values())
        shown = (f"{ratio:.3f}" for ratio in (own.score, ratios[0], ratios[-1], max(ratios)))
        lines.append([shortened(str(own.candidate)), *shown, f"{own.negatives:,}"])
    return aligned(lines)


def _describe_left_out(left_out: LeftOut) -> str:
    """The remedies are for a run with that candidate, so only the causes are given."""
    by_cause = defaultdict(list)
    for candidate, error in left_out.items():
        by_cause[str(error).splitlines()[0]].append(str(candidate))
    lines = (f"  {', '.join(names)}\n    {cause}" for cause, names in by_cause.items())
    return "\n".join(["Left out:", *lines])
