"""`nnmint verify`: the files first, then the forecasts in those that are intact."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from nnmint_dask._errors import InputError, OptionError, counted
from nnmint_dask._options import ClusterOptions, TableOptions
from nnmint_dask._publish.finished import Finished
from nnmint_dask._publish.manifest import OutputFile
from nnmint_dask._review.guarantees import drifts, unkept_bounds, violations
from nnmint_dask._review.options import MovedOptions
from nnmint_dask._review.planning import OpenRunner, ReviewPlan, plan_review
from nnmint_dask._review.reading import OutputPart, unit_names
from nnmint_dask._review.verify.integrity import check_files, history_faults
from nnmint_dask._review.verify.kept_draws import draw_violations, memory_for_draws, require_lists
from nnmint_dask._review.verify.shards import check_sharded
from nnmint_dask._review.violations import Violation, merged_violations
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._spelling import spell
from nnmint_dask._tables.checks import refuse_total_labels
from nnmint_dask._tables.layouts.total_labels import PossibleTotals
from nnmint_dask._warnings import about_the_result, from_records, pass_on

_LISTED_FAULTS = 20  # of each of the two steps
_ADMISSIONS = ("units-miss-bound", "units-miss-fraction")  # the warnings' codes


@dataclass(frozen=True)
class Verification:
    """An output that passed `verify`."""

    output: str
    rows: int
    files: int
    summary: str  # what was checked, in words

    def __str__(self) -> str:
        return self.summary


@dataclass
class _Findings:
    violated: list[Violation] = field(default_factory=list)
    marks: PossibleTotals = field(default_factory=PossibleTotals)
    # Of whole units, which only the run's report can judge:
    drift: float = 0.0
    unkept: list[Violation] = field(default_factory=list)
    overridden: int = 0  # rows

    def add(self, other: "_Findings") -> None:
        self.violated = merged_violations(self.violated + other.violated)
        self.marks.add(other.marks)
        self.drift = max(self.drift, other.drift)
        self.unkept = merged_violations(self.unkept + other.unkept)
        self.overridden += other.overridden


def verify_output(options: Mapping[str, Any], open_runner: OpenRunner) -> Verification:
    """Raise an `InputError` that names what is wrong, if anything is."""
    cluster, finished = ClusterOptions.take(options), Finished.open_unconfirmed(options["output"])
    with open_runner(cluster) as runner:
        _check(finished, MovedOptions.take(options).hierarchy, runner)
    manifest = finished.manifest
    pass_on(about_the_result(from_records(manifest.summary.get("warnings", ()))))
    rows, files = sum(file.rows for file in manifest.files), len(manifest.files)
    whole = f"Verified {counted(rows, 'row')} in {counted(files, 'file')}: as in the manifest"
    held = _guarantees(finished.options) if manifest.command == "reconcile" else "and finite."
    return Verification(finished.root, rows, files, f"{whole}, {held}")


def _guarantees(run: TableOptions) -> str:
    sign = ", non-negative" if run.chosen_method.is_nonnegative and not run.lower else ""
    sign += ", within their bounds" if run.bound_columns else ""
    over = " over series and time" if run.period else ""
    more, point = "", "plan" if run.makes_plan else "forecasts"
    if run.makes_plan:
        kept = "keeps the bounds" if run.bound_columns else "is non-negative"
        more += f" The plan adds up, {kept} and meets its overrides."
    more += " Each draw adds up." if run.sample or run.keep_draws else ""
    if run.keep_draws and run.match_point:
        free = ", where no bound or fixed row holds them" if run.fixed or run.bound_columns else ""
        more += f" The draws average to the {point}{free}."
    more += " The quantiles are in order." if run.quantiles else ""
    if run.chosen_method.keeps_level:
        more += f" The level that {run.method} keeps has its base forecasts."
    more += " The whole units add up exactly." if run.whole_units else ""
    if run.period and run.partial == "prorate":
        more += " Prorated shares are not in the output, so sums that need them are not checked."
    return f"finite{sign} and coherent{over}.{more}"


def _check(finished: Finished, hierarchy: str | None, runner: Runner) -> None:
    faults, intact = check_files(finished, runner)
    lines = _shortened(faults)
    if intact := _whole_bundles(finished, intact):
        readable = replace(finished, manifest=replace(finished.manifest, files=intact))
        is_whole = intact == finished.manifest.files
        try:
            if finished.manifest.command == "aggregate":
                lines += history_faults(readable, runner)
            else:
                lines += _shortened(_forecast_faults(readable, hierarchy, runner, is_whole))
        except InputError as error:
            if isinstance(error, OptionError) or not lines:
                raise
            lines.append(str(error))
    if lines:
        listed = "\n".join(f"- {line}".replace("\n", "\n  ") for line in lines)
        raise InputError(
            f"{finished.root} failed verification.\n{listed}\n"
            f"Restore it, or run `nnmint {finished.manifest.command}` again with "
            f"{spell('overwrite', True)}."
        )


def _whole_bundles(finished: Finished, intact: list[OutputFile]) -> list[OutputFile]:
    """What is left of a problem would not add up."""
    damaged = set(finished.manifest.files) - set(intact)
    broken = {finished.bundle_of(file.path) for file in damaged}
    return [file for file in intact if finished.bundle_of(file.path) not in broken]


def _shortened(faults: list[str]) -> list[str]:
    if (more := len(faults) - _LISTED_FAULTS) <= 0:
        return faults
    return [*faults[:_LISTED_FAULTS], f"And {counted(more, 'more fault')}."]


def _forecast_faults(
    finished: Finished, hierarchy: str | None, runner: Runner, is_whole: bool
) -> list[str]:
    plan = plan_review(finished, hierarchy, runner, by_shard=True)
    require_lists(plan)
    parts, tolerance = plan.parts, finished.manifest.settings.get("draw_tolerance", 0.0)
    whole, found = [part for part in parts if not part.sharded], _Findings()
    for number in range(len(parts) - len(whole)):  # they come first
        found.add(_Findings(*check_sharded(plan, number)))
    tasks = [Task(_check_part, (p, tolerance), p.memory + memory_for_draws(p)) for p in whole]
    for of_part in runner.gather("checking forecasts", tasks):
        found.add(of_part)
    if is_whole:  # or else a key's nulls may be in the files that were left out
        refuse_total_labels(found.marks, finished.options)
    faults = list(map(str, found.violated))
    if faults and (source := parts[0].hierarchy):
        option = spell("hierarchy")
        faults.append(f"If {source.name} has changed since the run, pass {option} with the old.")
    reported = finished.manifest.summary.get("overridden_rows", 0)
    if is_whole and found.overridden != reported:
        rows = counted(found.overridden, "row has", "rows have")
        faults.append(f"{rows} an override, and the run reported {reported:,}.")
    return faults + _unit_faults(found, plan)


def _unit_faults(found: _Findings, plan: ReviewPlan) -> list[str]:
    """Return the wrong types, and what is worse than the run's summary admits."""
    summary, faults = plan.finished.manifest.summary, []
    for name in unit_names(plan.options):
        if (kind := plan.dataset.schema.field(name).type) != pa.int64():
            faults.append(f"The column '{name}' holds {kind}, not int64.")
    warnings = from_records(summary.get("warnings", ()))
    admitted = sum(warning.count for warning in warnings if warning.code in _ADMISSIONS)
    if sum(violation.count for violation in found.unkept) > admitted:
        faults += map(str, found.unkept)
    if found.drift > (reported := summary.get("unit_drift") or 0.0) + 1e-9:
        faults.append(
            f"Whole units are up to {found.drift:.10g} from their forecasts, and the run "
            f"reported {reported:.10g}."
        )
    return faults


def _check_part(part: OutputPart, draw_tolerance: float) -> _Findings:
    found, all_horizons, models = _Findings(), part.read(), range(len(part.options.value))
    for horizons in all_horizons:
        found.overridden += int(horizons.is_overridden.sum())
        found.marks.add(horizons.series_index.marks)
        for model in models:
            found.violated += violations(horizons, model)
            if part.options.whole_units:
                found.drift = max(found.drift, float(drifts(horizons, model).max()))
                found.unkept += unkept_bounds(horizons, model)
    for model in models:
        of_draws = draw_violations(part, all_horizons, model, draw_tolerance)
        found.violated += merged_violations(of_draws)
    found.violated, found.unkept = map(merged_violations, (found.violated, found.unkept))
    return found
