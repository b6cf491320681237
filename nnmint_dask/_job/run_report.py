"""The report of a run, which is also the manifest's summary, and the error for failed groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

from nnmint_dask._errors import InputError, counted
from nnmint_dask._spelling import current_interface

_LISTED_FAILURES = 20


@dataclass(frozen=True, kw_only=True)
class RunReport:
    """What a run on files returns. Later versions may add fields."""

    status: str  # "done", "unchanged" (it was finished already), "planned" (a dry run) or "failed"
    output: str
    groups: int = 0
    problems: int = 0  # one per group and time, or periods that overlap
    series: int = 0  # the sum, over groups, of their largest problem
    rows: int = 0
    largest_problem: int = 0  # in series, or with periods in values
    tasks: int = 0  # that this run solved, or would
    reused_rows: int = 0  # finished by an earlier, interrupted run
    regrouped_rows: int = 0  # that were copied once more, to bring each problem's rows together
    predicted_memory: int = 0  # the peak, in bytes, of a process that runs the largest task
    # For each sharded problem: its name, key, shards, coupling_rows, and the rounds that it took.
    sharded: Sequence[Mapping[str, Any]] = field(default_factory=list)
    zeros: int = 0  # reconciled forecasts that are exactly 0
    suspects: int | None = None  # with `robust`: the base forecasts that it marked
    overrides: int | None = None  # the rows of their table, if there is one
    overridden_rows: int = 0  # the rows of the forecasts that they name
    optimality: float = 0.0  # the worst
    iterations: int = 0  # the most that a problem took
    draws: int = 0  # of each problem; the fewest, if they differ
    draws_from: Mapping[str, str] = field(default_factory=dict)  # in words, by value column
    draw_optimality: float = 0.0  # the worst
    unit_drift: float | None = None  # the furthest that whole units are from their forecast
    floored_variances: int = 0  # dead series, whose variance is negligible
    imputed_variances: int = 0  # series with fewer than two residuals
    shrinkage: float | None = None  # λ of mint_shrink: the mean over groups and value columns
    levels: Mapping[str, int] = field(default_factory=dict)  # of `aggregate`: the series of each
    snapshots: Mapping[str, str] = field(default_factory=dict)  # of the tables read, by role
    seconds: float = 0.0
    stage_seconds: Mapping[str, float] = field(default_factory=dict)  # summed over tasks
    failures: Mapping[str, str] = field(default_factory=dict)  # the cause, by group
    # Each has a code, a message, a count, an example and a remedy.
    warnings: Sequence[Mapping[str, Any]] = field(default_factory=list)

    @classmethod
    def _from_summary(cls, summary: Mapping[str, Any], **changes: Any) -> Self:
        known = {f.name: summary[f.name] for f in fields(cls) if f.name in summary}
        return cls(**known | changes)


def failure_error(report: RunReport) -> InputError:
    causes = [
        f"- {group}: {cause}".replace("\n", "\n  ") for group, cause in report.failures.items()
    ]
    if len(causes) > _LISTED_FAILURES:
        where = "" if current_interface() == "python" else " (see --json)"
        causes[_LISTED_FAILURES:] = [f"- and {len(causes) - _LISTED_FAILURES:,} more{where}"]
    return InputError(
        f"{counted(len(report.failures), 'group')} failed, so nothing was published in "
        f"{report.output}. Mend the data and run again: finished work is kept.\n"
        + "\n".join(causes)
    )
