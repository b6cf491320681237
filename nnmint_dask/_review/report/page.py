"""Turns summaries into the report's page. Every list on it is capped, which bounds its size."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import jinja2
import pyarrow as pa

from nnmint_dask._calendar.periods import Period, describe_extent, describe_time
from nnmint_dask._errors import counted
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._options import TableOptions
from nnmint_dask._review import formats
from nnmint_dask._review.evaluate.overrides import LISTED_OVERRIDES, describe_verdicts
from nnmint_dask._review.evaluate.scores import QuantileScores, Scores, shown_intervals
from nnmint_dask._review.evaluate.sums import Accuracy, Breakdown, LevelTimeSums
from nnmint_dask._review.planning import ReviewPlan
from nnmint_dask._review.report import charts
from nnmint_dask._review.report.changes import (
    BoundCounts,
    Changes,
    DriftSums,
    Movement,
    PlanSums,
    TracePoint,
    series_name,
)
from nnmint_dask._warnings import collected, from_records

SIGNATURE = '<!doctype html>\n<html lang="en" data-generator="nnmint-dask report">'
MAX_VALUES = 8
MAX_LEVELS = 40
MAX_KINDS = 5
_TRACE_INCHES, _WIDE_INCHES = 3.5, 10.8


@dataclass(frozen=True)
class _Kind:
    """One kind of period in one value column. Without periods there is one, with no name."""

    name: str
    levels: dict[str, Movement]
    bounds: dict[str, BoundCounts]  # of the levels that have any
    drifts: dict[str, DriftSums]  # by level, with whole units
    planned: dict[str, PlanSums]  # by level, with overrides
    traces: list[tuple[str, str]]  # each series' name and chart
    accuracy: Breakdown[Scores] | None
    error_chart: str | None
    quantiles: Breakdown[QuantileScores] | None
    coverage_chart: str | None


@dataclass(frozen=True)
class _Section:
    """One value column."""

    column: str
    changes: Changes
    overall: Movement
    bounds: BoundCounts | None
    accuracy: Accuracy | None
    kinds: list[_Kind]
    overrides: pa.Table | None


def render_page(plan: ReviewPlan, changes: list[Changes], scores: dict[str, Accuracy]) -> str:
    finished, options = plan.finished, plan.options
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nnmint_dask", "_review/report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "amount": formats.amount,
        "percent": formats.percent,
        "percent_of": formats.percent_of,
        "share": formats.share,
        "shortened": formats.shortened,
        "counted": lambda count, *nouns: counted(int(count), *nouns),
        "counted_periods": formats.counted_periods,
        "whole": lambda count: f"{int(count):,}",
        "capped": _capped,
        "series_name": series_name,
        "describe_verdicts": describe_verdicts,
    }
    run = RunReport._from_summary(finished.manifest.summary)
    intervals = shown_intervals(options.quantiles)
    columns = zip(options.value, changes, strict=False)
    return SIGNATURE + environment.get_template("page.html").render(
        name=finished.root.rpartition("/")[2],
        created=finished.manifest.created[:16].replace("T", " "),
        options=options,
        run=run,
        warnings=from_records(run.warnings) + collected(),
        times=changes[0].movement.times,
        kinds={kind: own.times for kind, own in changes[0].movement.by_kind().items()},
        extent=_extent(changes[0].movement.periods.values()),
        sections=[_section(name, own, scores.get(name), options) for name, own in columns],
        colors={name: line["color"] for name, line in charts.LINES.items()},
        intervals=intervals,
        band_colors=[charts.band_color(k, len(intervals)) for k in range(len(intervals))],
        max_levels=MAX_LEVELS,
        max_kinds=MAX_KINDS,
        max_overrides=LISTED_OVERRIDES,
        max_points=charts.MAX_POINTS,
        max_fan_points=charts.MAX_FAN_POINTS,
    )


def _capped(levels: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Keep the top levels and the bottom one."""
    rows = list(levels.items())
    return rows if len(rows) <= MAX_LEVELS else [*rows[: MAX_LEVELS - 1], rows[-1]]


def _extent(periods: Collection[Period]) -> str:
    if not periods:
        return ""
    return describe_extent(min(p.start for p in periods), max(p.end for p in periods))


def _section(
    column: str, changes: Changes, accuracy: Accuracy | None, options: TableOptions
) -> _Section:
    movement, bounds, drifts, planned = (
        defaultdict(LevelTimeSums, (named := sums.named(options)).by_kind() or {"": named})
        for sums in (
            changes.movement,
            changes.binding.counts,
            changes.rounding.sums,
            changes.planned,
        )
    )
    kinds = [
        _kind(name, own, bounds[name], drifts[name], planned[name], changes, accuracy)
        for name, own in islice(movement.items(), MAX_KINDS)
    ]
    counts = changes.binding.counts
    bound = BoundCounts(*counts.overall().tolist()) if counts.overall().any() else None
    overall = Movement(*changes.movement.overall().tolist())
    overrides = accuracy.overrides if accuracy else changes.overrides.table(options)
    return _Section(column, changes, overall, bound, accuracy, kinds, overrides)


def _kind(
    name: str,
    movement: LevelTimeSums,
    bounds: LevelTimeSums,
    drifts: LevelTimeSums,
    planned: LevelTimeSums,
    changes: Changes,
    accuracy: Accuracy | None,
) -> _Kind:
    # Within a kind, a period's start is label enough.
    starts = {time: describe_time(period.start) for time, period in movement.periods.items()}
    labels = {time: starts.get(time, time) for time in movement.times}
    traced = ((one.name, changes.traces.points[k]) for k, one in enumerate(changes.traces.series))
    points = accuracy.points.kinds[name] if accuracy else None
    quantiles = coverage_chart = None
    if accuracy and accuracy.quantiles:
        quantiles = accuracy.quantiles.scores.kinds[name]
        coverage_chart = _coverage_chart(quantiles, accuracy.quantiles.probabilities)
    return _Kind(
        name,
        {level: Movement(*sums.tolist()) for level, sums in movement.by_level().items()},
        {level: BoundCounts(*s.tolist()) for level, s in bounds.by_level().items() if s.any()},
        {level: DriftSums(*sums.tolist()) for level, sums in drifts.by_level().items()},
        {level: PlanSums(*sums.tolist()) for level, sums in planned.by_level().items()},
        [(series, _trace_chart(own, labels)) for series, own in traced if own.keys() & labels],
        points,
        _error_chart(points, labels) if points else None,
        quantiles,
        coverage_chart,
    )


def _trace_chart(points: dict[str, TracePoint], labels: Mapping[str, str]) -> str:
    times = [time for time in labels if time in points]
    lines = {name: [getattr(points[time], name) for time in times] for name in charts.LINES}
    if lines["plan"] == lines["reconciled"]:
        del lines["plan"]
    bands = list(zip(*(points[time].bands for time in times), strict=True))
    return charts.line_chart([labels[time] for time in times], lines, _TRACE_INCHES, bands)


def _coverage_chart(scores: Breakdown[QuantileScores], probabilities: Sequence[float]) -> str:
    levels = dict(_capped(scores.by_level))
    intervals = {
        interval.name: [own.coverage[interval.name] for own in levels.values()]
        for interval in shown_intervals(probabilities)
    }
    return charts.coverage_chart(list(levels), intervals, _WIDE_INCHES)


def _error_chart(accuracy: Breakdown[Scores], labels: Mapping[str, str]) -> str:
    pairs = [(scores.rmse.base, scores.rmse.reconciled) for scores in accuracy.by_horizon.values()]
    lines = {
        name: [math.nan if error is None else error for error in errors]
        for name, errors in zip(("base", "reconciled"), zip(*pairs, strict=True), strict=True)
    }
    return charts.line_chart([labels[time] for time in accuracy.by_horizon], lines, _WIDE_INCHES)
