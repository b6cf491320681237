"""Accuracy as plain text, and as JSON holds it."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, TypeVar

import pyarrow as pa

from nnmint_dask._errors import counted
from nnmint_dask._review.evaluate.overrides import LISTED_OVERRIDES, describe_verdicts
from nnmint_dask._review.evaluate.scores import (
    Counts,
    Coverage,
    Measure,
    PlanMeasure,
    QuantileScores,
    Scores,
    shown_intervals,
)
from nnmint_dask._review.evaluate.sums import Accuracy, Breakdown, QuantileAccuracy
from nnmint_dask._review.formats import amount, percent, share, shortened

S = TypeVar("S", bound=Counts)


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` found. Printed, it gives the command's tables."""

    output: str
    values: dict[str, Accuracy]  # by value column

    def __str__(self) -> str:
        return "\n\n".join(_describe_accuracy(*scored) for scored in self.values.items())


def accuracy_record(accuracy: Accuracy) -> dict[str, Any]:
    record = _record(accuracy.points, accuracy.without_base)
    if accuracy.points.by_kind:
        assumed = accuracy.assumed
        record["assumed_period"] = str(assumed.kind) if assumed else None
    if quantiles := accuracy.quantiles:
        own = _record(quantiles.scores, quantiles.without_base)
        record["quantiles"] = {"base": quantiles.base, **own}
    if isinstance(accuracy.points.overall.rmse, PlanMeasure):
        record["overrides"] = accuracy.overrides.to_pylist() if accuracy.overrides else []
    return record


def _record(scores: Breakdown[S], lone: Breakdown[S] | None) -> dict[str, Any]:
    return _breakdown_record(scores) | ({"without_base": _breakdown_record(lone)} if lone else {})


def _breakdown_record(scores: Breakdown[S]) -> dict[str, Any]:
    record = asdict(scores)
    if not (by_kind := record.pop("by_kind")):
        return record
    for own in by_kind.values():
        del own["by_kind"]
    return {"by_kind": by_kind, "pooled_kinds": list(by_kind), **record}


def _describe_accuracy(column: str, accuracy: Accuracy) -> str:
    def cells(scores: Scores) -> list[str]:
        return [*_measured(scores.rmse), *_measured(scores.mae), *_measured(scores.bias)]

    def lone_cells(scores: Scores) -> list[str]:
        return [amount(one.reconciled) for one in (scores.rmse, scores.mae, scores.bias)]

    subject = f"{column}, as the mean of its draws" if accuracy.is_of_means else column
    compared = describe_counts(accuracy.points.overall, "forecast")
    assumed = f"\n{accuracy.assumed}" if accuracy.assumed else ""
    blocks = [
        f"{subject}: {compared}. A negative change is better.{assumed}",
        *_tables(accuracy.points, _headings("RMSE", "MAE", "bias"), cells),
    ]
    if lone := accuracy.without_base:
        blocks.append(f"{column}, rows without a base forecast: the reconciled side alone.")
        blocks += _tables(lone, ["RMSE", "MAE", "bias"], lone_cells, "scored")
    if isinstance(accuracy.points.overall.rmse, PlanMeasure):
        blocks += _describe_plan(column, accuracy)
    if accuracy.overrides:
        blocks += _describe_overrides(column, accuracy.overrides)
    if accuracy.quantiles:
        blocks += _describe_quantiles(column, accuracy.quantiles)
    return "\n\n".join(blocks)


def _describe_plan(column: str, accuracy: Accuracy) -> list[str]:
    def planned(one: Measure) -> list[str]:
        assert isinstance(one, PlanMeasure)
        return [*_measured(one)[:2], amount(one.plan), percent(one.plan_change_percent, "+")]

    def cells(scores: Scores) -> list[str]:
        return [*planned(scores.rmse), *planned(scores.mae), planned(scores.bias)[2]]

    sides = "reconciled", "plan", "change"
    headings = ["RMSE base", *sides, "MAE base", *sides, "bias plan"]
    blocks = [f"{column}, the plan: its change is from the reconciled forecasts."]
    blocks += _tables(accuracy.points, headings, cells)
    if lone := accuracy.without_base:
        blocks.append(f"{column}, the plan in rows without a base forecast.")
        blocks += _tables(lone, headings, cells, "scored")
    return blocks


def _describe_overrides(column: str, overrides: pa.Table) -> list[str]:
    heading = f"{column}, {describe_verdicts(overrides)}. The largest change is first."
    if (more := len(overrides) - LISTED_OVERRIDES) > 0:
        heading += f"\nThis leaves out {more:,}. All are in --json, and in Python in `.overrides`."
    lines = [["override", "compared", "MAE reconciled", "plan", "verdict"]]
    for one in overrides.slice(0, LISTED_OVERRIDES).to_pylist():
        labels = " ".join(f"{key}={text}" for key, text in one["labels"].items() if text)
        name = shortened(f"{one['line']}: {labels or 'the total'}, {one['override']}")
        errors = amount(one["mae_reconciled"]), amount(one["mae_plan"])
        lines.append([name, f"{one['compared']:,}", *errors, one["verdict"]])
    return [heading, aligned(lines)]


def _describe_quantiles(column: str, accuracy: QuantileAccuracy) -> list[str]:
    intervals = [interval.name for interval in shown_intervals(accuracy.probabilities)]

    def losses(scores: QuantileScores) -> list[str]:
        return [*_measured(scores.pinball), *_measured(scores.scaled_crps)]

    def coverage(scores: QuantileScores) -> list[str]:
        return [cell for name in intervals for cell in _covered(scores.coverage[name])]

    def lone_cells(scores: QuantileScores) -> list[str]:
        held = (share(scores.coverage[name].reconciled) for name in intervals)
        return [amount(scores.pinball.reconciled), amount(scores.scaled_crps.reconciled), *held]

    overall = accuracy.scores.overall
    base = (
        f"The base quantiles are {accuracy.base}"
        if accuracy.base
        else "There are no base quantiles"
    )
    covered = [heading for name in intervals for heading in _headings(name)[:2]]
    blocks = [
        f"{column}, {counted(len(accuracy.probabilities), 'quantile')}: "
        f"{describe_counts(overall, 'quantiles')}.\n{shortened(base, 400)}.",
        *_tables(accuracy.scores, _headings("pinball", "scaled CRPS"), losses),
        *(_by_quantile(kind, own.overall) for kind, own in accuracy.scores.kinds.items()),
        f"{column}, coverage: the share of actuals that each interval held.",
        *_tables(accuracy.scores, covered, coverage),
    ]
    if lone := accuracy.without_base:
        blocks.append(f"{column}, rows without base quantiles: the reconciled side alone.")
        headings = ["pinball", "scaled CRPS", *(f"held: {name}" for name in intervals)]
        blocks += _tables(lone, headings, lone_cells, "scored")
    return blocks


def _by_quantile(kind: str, scores: QuantileScores) -> str:
    lines = [[_title("quantile", kind), *_headings("pinball"), *_headings("at or below")[:2]]]
    for name, one in scores.by_quantile.items():
        lines.append([name, *_measured(one.pinball), *_covered(one.at_or_below)])
    return aligned(lines)


def _title(title: str, kind: str) -> str:
    return f"{title}, per {kind}" if kind else title


def describe_counts(counts: Counts, base: str) -> str:
    text = (
        f"{counts.compared:,} of {counted(counts.forecasts, 'forecast')} compared; "
        f"{counts.without_actual:,} had no actual"
    )
    return f"{text}, and {counts.without_base:,} no base {base}" if counts.without_base else text


def _headings(*measures: str) -> list[str]:
    return [heading for name in measures for heading in (f"{name} base", "reconciled", "change")]


def _measured(one: Measure) -> list[str]:
    return [amount(one.base), amount(one.reconciled), percent(one.change_percent, "+")]


def _covered(coverage: Coverage) -> list[str]:
    return [share(coverage.base), share(coverage.reconciled)]


def _tables(
    scores: Breakdown[S],
    headings: list[str],
    cells: Callable[[S], list[str]],
    count: str = "compared",
) -> list[str]:
    def table(title: str, rows: list[tuple[str, S]]) -> str:
        lines = [[shortened(label), f"{own.compared:,}", *cells(own)] for label, own in rows]
        return aligned([[title, count, *headings], *lines])

    return [
        *(
            table(_title("level", kind), [*own.by_level.items(), ("all levels", own.overall)])
            for kind, own in scores.kinds.items()
        ),
        table("period" if scores.by_kind else "horizon", list(scores.by_horizon.items())),
    ]


def aligned(lines: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]) for label, *cells in lines
    )
