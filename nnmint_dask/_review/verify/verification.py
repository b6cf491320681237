"""`nnmint verify`: the files first, then the forecasts in those that are intact."""

from collections.abc import Iterable
from dataclasses import replace

from nnmint_dask._errors import InputError, OptionError, counted
from nnmint_dask._publish.finished import Finished
from nnmint_dask._review.guarantees import Breach, breaches
from nnmint_dask._review.planning import divide, find_hierarchy
from nnmint_dask._review.reading import Share
from nnmint_dask._review.verify.integrity import check_files
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._tables.checks import refuse_marked_sums
from nnmint_dask._tables.layouts.marks import Marks

_LISTED_FAULTS = 20  # of each of the two steps


def verify_output(finished: Finished, hierarchy: str | None, runner: Runner) -> None:
    """Raise an `InputError` that names what is wrong, if anything is."""
    faults, intact = check_files(finished, runner)
    lines = _shortened(faults)
    if intact:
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
            "Restore it, or run `nnmint reconcile` again with --overwrite."
        )


def _shortened(faults: list[str]) -> list[str]:
    if (more := len(faults) - _LISTED_FAULTS) <= 0:
        return faults
    return [*faults[:_LISTED_FAULTS], f"And {counted(more, 'more fault')}."]


def _forecast_faults(
    finished: Finished, hierarchy: str | None, runner: Runner, is_whole: bool
) -> list[str]:
    source = find_hierarchy(finished, hierarchy)
    tasks = [Task(_check_share, (s,), s.memory) for s in divide(finished, source, runner).shares]
    checked, marks = runner.gather("checking forecasts", tasks), Marks()
    for _, own in checked:
        marks.add(own)
    if is_whole:  # or else a key's nulls may be in the files that were left out
        refuse_marked_sums(marks, finished.options)
    faults = [str(breach) for breach in _merged(b for some, _ in checked for b in some)]
    if faults and source:
        faults.append(f"If {source.name} has changed since the run, pass --hierarchy with the old.")
    return faults


def _check_share(share: Share) -> tuple[list[Breach], Marks]:
    blocks, models, marks = share.blocks(), range(len(share.options.value)), Marks()
    for block in blocks:
        marks.add(block.catalog.marks)
    return _merged(b for block in blocks for m in models for b in breaches(block, m)), marks


def _merged(found: Iterable[Breach]) -> list[Breach]:
    """Keep the first breach of each kind, with the count of them all."""
    kinds: dict[tuple[str, str], Breach] = {}
    for breach in found:
        kind = breach.column, breach.fault
        first = kinds.get(kind)
        kinds[kind] = replace(first, count=first.count + breach.count) if first else breach
    return list(kinds.values())
