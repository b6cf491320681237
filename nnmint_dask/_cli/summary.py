"""A run's report in words."""

from collections.abc import Mapping, Sequence
from typing import Any

from nnmint_dask._errors import counted
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._runtime.memory import format_bytes
from nnmint_dask._warnings import from_records

_LISTED_LEVELS = 24
_HEADLINES = {
    "done": "Reconciled.",
    "unchanged": "Already finished, from the same input and settings: nothing to do.",
    "planned": "Dry run: nothing was written.",
}


def summarise(report: RunReport) -> str:
    lines = _of_aggregation(report) if report.levels else _of_reconciliation(report)
    if report.status != "planned":
        if report.reused_rows:
            lines["reused"] = f"{counted(report.reused_rows, 'row')} from an earlier run"
        lines["time"] = f"{report.seconds:.1f} s"
    else:
        lines["predicted memory"] = f"{format_bytes(report.predicted_memory)} for the largest task"
    lines |= {**report.snapshots, "output": report.output}
    headline = (
        "Aggregated." if report.levels and report.status == "done" else _HEADLINES[report.status]
    )
    figures = [f"  {name:<18} {figure}" for name, figure in lines.items()]
    warnings = [f"warning: {warning}" for warning in from_records(report.warnings)]
    return "\n".join([headline, *figures, *warnings])


def _of_aggregation(report: RunReport) -> dict[str, str]:
    levels = list(report.levels.items())
    rows = counted(report.rows, "row")
    lines = {"series": f"{report.series:,} in {counted(len(levels), 'level')} ({rows})"}
    lines |= {f"  {name}": f"{count:,}" for name, count in levels[:_LISTED_LEVELS]}
    if len(levels) > _LISTED_LEVELS:
        lines["  and"] = f"{len(levels) - _LISTED_LEVELS:,} more (see --json)"
    return lines


def _of_shards(problems: Sequence[Mapping[str, Any]]) -> str:
    keys = " or ".join(dict.fromkeys(problem["key"] for problem in problems))
    figures = ""
    for name, noun in (("shards", "shard"), ("coupling_rows", "coupling row"), ("rounds", "round")):
        counts = {problem[name] for problem in problems}
        if max(counts) or name != "rounds":
            figures += f", {'up to ' * (len(counts) > 1)}{counted(max(counts), noun)}"
    return f"{counted(len(problems), 'problem')} by {keys}:{figures[1:]}"


def _of_reconciliation(report: RunReport) -> dict[str, str]:
    lines = {
        "problems": f"{report.problems:,} in {counted(report.groups, 'group')}",
        "series": f"{report.series:,} ({counted(report.rows, 'row')})",
    }
    if len(report.draws_from) == 1:
        lines["draws"] = f"{report.draws:,} from {next(iter(report.draws_from.values()))}"
    elif report.draws_from:
        lines["draws"] = f"{report.draws:,} (the fewest of a column)"
        lines |= {f"  {value}": f"from {source}" for value, source in report.draws_from.items()}
    if report.sharded:
        lines["sharded"] = _of_shards(report.sharded)
    if report.status == "planned":
        lines["largest problem"] = f"{report.largest_problem:,} series"
        lines["tasks"] = f"{report.tasks:,}"
        lines["rows to regroup"] = f"{report.regrouped_rows:,}"
    else:
        lines["forecasts at zero"] = f"{report.zeros:,}"
        lines["worst optimality"] = f"{report.optimality:.1e}"
        if report.draws:
            lines["worst optimality"] += f" (of a draw: {report.draw_optimality:.1e})"
        if report.unit_drift is not None:
            lines["worst unit drift"] = f"{report.unit_drift:.3f}"
        if report.shrinkage is not None:
            lines["shrinkage λ"] = f"{report.shrinkage:.12g}{' (mean)' * (report.groups > 1)}"
        if report.floored_variances or report.imputed_variances:
            lines["variances"] = (
                f"{report.floored_variances:,} floored (dead items), "
                f"{report.imputed_variances:,} imputed (new items)"
            )
    return lines
