"""`nnmint verify`: the files first, then the forecasts in those that are intact."""

from dataclasses import replace

from nnmint_dask._errors import InputError, OptionError, counted
from nnmint_dask._publish.finished import Finished
from nnmint_dask._review.guarantees import Violation, merged_violations, violations
from nnmint_dask._review.planning import bundle_of, plan_review
from nnmint_dask._review.reading import OutputPart
from nnmint_dask._review.verify.integrity import check_files
from nnmint_dask._review.verify.kept_draws import draw_violations, memory_for_draws, require_lists
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._spelling import spell
from nnmint_dask._tables.checks import refuse_marked_sums
from nnmint_dask._tables.layouts.marks import Marks

_LISTED_FAULTS = 20  # of each of the two steps


def verify_output(finished: Finished, hierarchy: str | None, runner: Runner) -> None:
    """Raise an `InputError` that names what is wrong, if anything is."""
    faults, intact = check_files(finished, runner)
    lines = _shortened(faults)
    # What is left of a problem would not add up.
    options, damaged = finished.options, set(finished.manifest.files) - set(intact)
    broken = {bundle_of(file.path, options) for file in damaged}
    if intact := [file for file in intact if bundle_of(file.path, options) not in broken]:
        readable = replace(finished, manifest=replace(finished.manifest, files=intact))
        is_whole = intact == finished.manifest.files
        try:
            lines += _shortened(_forecast_faults(readable, hierarchy, runner, is_whole))
        except InputError as error:
            if isinstance(error, OptionError) or not lines:
                raise
            lines.append(str(error))
    if lines:
        listed = "\n".join(f"- {line}".replace("\n", "\n  ") for line in lines)
        raise InputError(
            f"{finished.root} failed verification.\n{listed}\n"
            f"Restore it, or run `nnmint reconcile` again with {spell('overwrite', True)}."
        )


def _shortened(faults: list[str]) -> list[str]:
    if (more := len(faults) - _LISTED_FAULTS) <= 0:
        return faults
    return [*faults[:_LISTED_FAULTS], f"And {counted(more, 'more fault')}."]


def _forecast_faults(
    finished: Finished, hierarchy: str | None, runner: Runner, is_whole: bool
) -> list[str]:
    plan = plan_review(finished, hierarchy, runner)
    require_lists(plan)
    parts, tolerance = plan.parts, finished.manifest.settings.get("draw_tolerance", 0.0)
    tasks = [Task(_check_part, (p, tolerance), p.memory + memory_for_draws(p)) for p in parts]
    checked, marks = runner.gather("checking forecasts", tasks), Marks()
    for _, of_part in checked:
        marks.add(of_part)
    if is_whole:  # or else a key's nulls may be in the files that were left out
        refuse_marked_sums(marks, finished.options)
    faults = list(
        map(str, merged_violations(violation for some, _ in checked for violation in some))
    )
    if faults and (source := parts[0].hierarchy):
        option = spell("hierarchy")
        faults.append(f"If {source.name} has changed since the run, pass {option} with the old.")
    return faults


def _check_part(part: OutputPart, draw_tolerance: float) -> tuple[list[Violation], Marks]:
    violated, marks = list[Violation](), Marks()
    all_horizons, models = part.read(), range(len(part.options.value))
    for horizons in all_horizons:
        marks.add(horizons.catalog.marks)
        for model in models:
            violated += violations(horizons, model)
    for model in models:
        violated += merged_violations(draw_violations(part, all_horizons, model, draw_tolerance))
    return merged_violations(violated), marks
