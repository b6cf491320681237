"""Turns summaries into the report's page. Every list on it is capped, which bounds its size."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jinja2

from nnmint_dask._errors import counted
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._review import formats
from nnmint_dask._review.evaluate.accuracy import Scores
from nnmint_dask._review.evaluate.intervals import shown_intervals
from nnmint_dask._review.evaluate.scoring import Accuracy, Breakdown, QuantileAccuracy
from nnmint_dask._review.evaluate.times import in_time_order
from nnmint_dask._review.planning import ReviewPlan
from nnmint_dask._review.report import charts
from nnmint_dask._review.report.changes import Changes, Movement, TracePoint
from nnmint_dask._warnings import collected, from_records

SIGNATURE = '<!doctype html>\n<html lang="en" data-generator="nnmint-dask report">'
MAX_VALUES = 8
MAX_LEVELS = 40
_TRACE_INCHES, _WIDE_INCHES = 3.5, 10.8


@dataclass(frozen=True)
class _Section:
    """One value column."""

    column: str
    changes: Changes
    overall: Movement
    levels: dict[str, Movement]
    traces: list[tuple[str, str]]  # each series' name and chart
    accuracy: Breakdown[Scores] | None
    error_chart: str | None
    quantiles: QuantileAccuracy | None
    coverage_chart: str | None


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
        "whole": lambda count: f"{int(count):,}",
        "capped": _capped,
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
        sections=[_section(name, summary, scores.get(name)) for name, summary in columns],
        colors={name: line["color"] for name, line in charts.LINES.items()},
        intervals=intervals,
        band_colors=[charts.band_color(k, len(intervals)) for k in range(len(intervals))],
        max_levels=MAX_LEVELS,
        max_points=charts.MAX_POINTS,
        max_fan_points=charts.MAX_FAN_POINTS,
    )


def _capped(levels: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Keep the top levels and the bottom one."""
    rows = list(levels.items())
    return rows if len(rows) <= MAX_LEVELS else [*rows[: MAX_LEVELS - 1], rows[-1]]


def _section(column: str, changes: Changes, accuracy: Accuracy | None) -> _Section:
    by_level = changes.movement.by_level()
    points, quantiles = (accuracy.points, accuracy.quantiles) if accuracy else (None, None)
    return _Section(
        column,
        changes,
        Movement(*changes.movement.overall().tolist()),
        {level: Movement(*sums.tolist()) for level, sums in by_level.items()},
        [(one.name, _trace_chart(changes.traces[k])) for k, one in enumerate(changes.traced)],
        points,
        _error_chart(points) if points else None,
        quantiles,
        _coverage_chart(quantiles) if quantiles else None,
    )


def _trace_chart(points: dict[str, TracePoint]) -> str:
    times = in_time_order(points)
    lines = {name: [getattr(points[time], name) for time in times] for name in charts.LINES}
    bands = list(zip(*(points[time].bands for time in times), strict=True))
    return charts.line_chart(times, lines, _TRACE_INCHES, bands)


def _coverage_chart(accuracy: QuantileAccuracy) -> str:
    levels = dict(_capped(accuracy.scores.by_level))
    intervals = {
        interval.name: [scores.coverage[interval.name] for scores in levels.values()]
        for interval in shown_intervals(accuracy.probabilities)
    }
    return charts.coverage_chart(list(levels), intervals, _WIDE_INCHES)


def _error_chart(accuracy: Breakdown[Scores]) -> str:
    pairs = [(scores.rmse.base, scores.rmse.reconciled) for scores in accuracy.by_horizon.values()]
    lines = {
        name: [math.nan if error is None else error for error in errors]
        for name, errors in zip(("base", "reconciled"), zip(*pairs, strict=True), strict=True)
    }
    return charts.line_chart(list(accuracy.by_horizon), lines, _WIDE_INCHES)
