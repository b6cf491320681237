"""Inspects an input in bounded memory: counts over every row, and structure from some problems."""

import tempfile
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Integers
from nnmint_dask._errors import InputError, counted
from nnmint_dask._inspection import guesses
from nnmint_dask._inspection.findings import UNKNOWN_HIERARCHY, Fault, Findings
from nnmint_dask._inspection.roles import guess_roles
from nnmint_dask._inspection.scan import Scan, empty_bottom_rows, rows_of, scan
from nnmint_dask._inspection.structure import empty_bottom_fault, examine, varying_fault
from nnmint_dask._inspection.sums import confirmed_marks, suspected_marks
from nnmint_dask._io.csv import CsvColumns, is_csv, preview_csv
from nnmint_dask._io.footers import open_dataset
from nnmint_dask._io.listing import SourceFile, enclosing_partition
from nnmint_dask._io.opening import load_hierarchy, open_source
from nnmint_dask._io.source import Dataset
from nnmint_dask._options import ClusterOptions, CsvOptions, TableOptions, flag
from nnmint_dask._plan.locate import Locations, locate_problems
from nnmint_dask._runtime.runner import open_runner
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._storage import storage
from nnmint_dask._tables.checks import check_whole_input, differing_pairs
from nnmint_dask._tables.columns import check_forecast_columns, require_columns, require_numbers
from nnmint_dask._tables.layouts.catalog import Outline
from nnmint_dask._tables.layouts.marks import Marks, named
from nnmint_dask._warnings import collecting, merged

SAMPLED_ROWS = 2_500_000
SAMPLED_PROBLEMS = 2_000
LARGEST_EXAMINED = 8_000_000  # rows of one problem
_HEAD_ROWS = 100_000
_LISTS = ("keys", "group", "value")
_NAMES = ("id", "time")


def inspect_input(input: str, options: Mapping[str, Any]) -> Findings:
    """`options` are as the command line gives them, with None for what is left to be guessed."""
    with collecting() as found:
        findings = _guess_and_inspect(input, options)
    findings.warnings = merged(found)
    return findings


def _guess_and_inspect(input: str, options: Mapping[str, Any]) -> Findings:
    root, csv = storage.resolve(input), CsvOptions.take(options)
    given = {name: options[name] for name in (*_LISTS, *_NAMES, "hierarchy") if options.get(name)}
    roles = {flag(n): [given[n]] if n in _NAMES else given[n] for n in given if n != "hierarchy"}
    taken = [column for columns in roles.values() for column in columns]

    source = open_source(root, "the input", csv)
    head = _head(root, source.files, taken, csv)
    for role, columns in roles.items():
        require_columns(head.schema, columns, role, input)
    doubts: list[str] = []
    time = given.get("time") or guesses.guess_time(head, taken, input, doubts)
    measures, whole = guesses.guess_measures(head, [*taken, time], is_csv(source.files[0].path))
    values = given.get("value") or guesses.guess_values(measures, whole, input, doubts)
    given |= {"time": time, "value": values}
    others = [name for name in head.column_names if name not in (time, *given["value"])]

    with tempfile.TemporaryDirectory() as scratch, open_runner(ClusterOptions()) as runner:
        typed = CsvColumns(text=tuple(others), time=time, numbers=tuple(given["value"]))
        dataset = source.open(typed, runner, scratch)
        require_numbers(dataset.shape.schema, given["value"], "--value", input)
        labels = [n for n in others if n in taken or (n not in measures and _is_label(dataset, n))]
        findings = _inspect(input, dataset, labels, given, csv, runner)
    findings.doubts[:0] = doubts
    return findings


def _head(root: str, sources: Sequence[SourceFile], known: list[str], csv: CsvOptions) -> pa.Table:
    first = sources[0]
    if not is_csv(first.path):
        dataset = open_dataset(
            root,
            [(s, s.path) for s in sources if not is_csv(s.path)],
            labels=list(enclosing_partition(root)),
        )
        return next(dataset.batches(dataset.shape.schema.names))[:_HEAD_ROWS]
    with storage.failing_clearly("read", first.path):
        columns = CsvColumns(text=tuple(known))
        head = preview_csv(lambda: storage.open_file(first.path), first.path, columns, csv)
    for name, text in (enclosing_partition(root) | first.partition).items():
        if name not in head.column_names:
            head = head.append_column(name, pa.repeat(pa.scalar(text, pa.string()), len(head)))
    return head


def _is_label(dataset: Dataset, name: str) -> bool:
    kind = dataset.shape.held_type(name)
    is_opaque = pa.types.is_nested(kind) or pa.types.is_binary(kind) or pa.types.is_null(kind)
    return not is_opaque and not guesses.is_stored_index(name)


def _inspect(
    input: str,
    dataset: Dataset,
    labels: list[str],
    given: dict[str, Any],
    csv: CsvOptions,
    runner: Runner,
) -> Findings:
    time, rows = given["time"], sum(fragment.rows for fragment in dataset.fragments)
    scanned = scan(dataset, labels, time, given["value"])
    by_time = TableOptions(hierarchy=UNKNOWN_HIERARCHY, time=time, value=given["value"])
    times = locate_problems(dataset, by_time.axes, runner, "finding times")
    fullest = np.argmax(times.rows, keepdims=True)
    sample = rows_of(times, fullest, by_time, [time, *labels, given["value"][0]], SAMPLED_ROWS)
    is_whole = len(sample) == times.rows.max()
    guess = partial(guess_roles, sample, is_whole, labels, dataset.partitions, scanned, given)
    options = guess(suspected := suspected_marks(scanned, given.get("group", ())))
    if is_whole and options.total_labels:
        options = guess(confirmed_marks(suspected, sample, options))
    del sample, guess

    found = (
        locate_problems(dataset, options.axes, runner, "finding problems")
        if options.group
        else times
    )
    findings = Findings(
        input=input,
        files=len({fragment.file for fragment in dataset.fragments}),
        rows=rows,
        schema=dataset.shape.schema,
        nulls=dict(scanned.nulls),
        options=options,
        csv=csv,
        horizons=len(times.problems) - bool(scanned.nulls[time]),
        time_range=scanned.time_range,
        groups=len(found.groups),
        problems=len(found.problems),
        faults=_column_faults(dataset, options, scanned),
    )
    outlines = _add_structure(findings, found, scanned)
    _check_whole(findings, outlines, scanned)
    if "group" not in given and options.keys and len({o.has_aggregates for o in outlines}) > 1:
        findings.doubts.append(
            "Some problems have no aggregate. If a value of a group marks sums, "
            "move that column to --keys, and pass the value as --total-label."
        )
    return findings


def _column_faults(dataset: Dataset, options: TableOptions, scanned: Scan) -> list[Fault]:
    faults = []
    try:
        check_forecast_columns(dataset.shape.schema, options, "the input")
    except InputError as error:
        faults.append(Fault(str(error)))
    for name in (*options.keys, *options.group, *options.value):
        if "," in name or name != name.strip() or not name:
            why = "The command splits lists of names at commas, and trims them."
            faults.append(Fault(f"Rename the column '{name}'. {why}"))
    if undated := scanned.nulls[options.time]:
        what = counted(undated, "row has", "rows have")
        faults.append(Fault(f"{what} no time. Give each row a time, or drop it."))
    if scanned.infinite:
        what = counted(scanned.infinite, "forecast is", "forecasts are")
        faults.append(
            Fault(f"{what} infinite, first {scanned.first_infinite}. Use numbers or null.")
        )
    if options.hierarchy == UNKNOWN_HIERARCHY:
        what = f"The ids in '{options.id}' do not say what adds up to what."
        faults.append(
            Fault(f"{what} For {UNKNOWN_HIERARCHY}, put a parent, child list or an S_df.")
        )
    for label in options.total_labels:
        what = named([(key, label) for key in options.keys if label in scanned.marks[key]])
        effect = "The flag reads it as null. If it is an ordinary value, pass its key as --group."
        faults.append(Fault(f"{what} seems to mark sums. {effect}", ("--total-label", label)))
    return faults


def _check_whole(findings: Findings, outlines: list[Outline], scanned: Scan) -> None:
    """Make the checks that `reconcile` ends with. The scan speaks for rows not examined."""
    options, labels = findings.options, set(findings.options.total_labels)
    if not options.keys and not outlines:
        return
    summed = [key for key in options.keys if scanned.nulls[key] or scanned.marks[key] & labels]
    marks = Marks(
        summed, {k: dict.fromkeys(scanned.marks[k] - labels, False) for k in options.keys}
    )
    is_partial = not outlines or findings.checked_problems < findings.problems
    whole = Outline(is_partial and (bool(summed) or not options.keys), is_partial, marks)
    for outline in outlines:
        whole.add(outline)
    try:
        check_whole_input(whole, options)
    except InputError as error:
        findings.faults.append(Fault(str(error).replace("\n", " ")))


def _add_structure(findings: Findings, found: Locations, scanned: Scan) -> list[Outline]:
    options, chosen = findings.options, _sampled_problems(found)
    findings.checked_problems = len(chosen)
    faults, outlines = [], []
    if len(chosen):
        path = None if options.hierarchy == UNKNOWN_HIERARCHY else options.hierarchy
        table = rows_of(found, chosen, options, options.columns, int(found.rows[chosen].sum()))
        examined = examine(table, options, load_hierarchy(path, options, findings.csv))
        findings.levels_of, findings.levels = examined.levels_of, examined.levels
        faults, outlines = examined.faults, examined.outlines
    if len(chosen) < len(found.problems):
        if options.keys and any(scanned.nulls[value] for value in options.value):
            count, first = empty_bottom_rows(found.dataset, options)
            faults = [empty_bottom_fault(count, first), *faults] if count else faults
        if len(_uneven_pair(found)) and not scanned.nulls[options.time]:
            faults.append(varying_fault("The horizons of a group differ in their number of rows."))
    for fault in faults:
        if not fault.flags or all(fault.flags != known.flags for known in findings.faults):
            findings.faults.append(fault)
    return outlines


def _uneven_pair(found: Locations) -> Integers:
    """Return two problems of one group that differ in size, or none."""
    return differing_pairs(found.group_of, found.rows)[:1].ravel()


def _sampled_problems(found: Locations) -> Integers:
    """Return the largest problem, the suspect ones, and then any, as far as memory allows."""
    shuffled = np.random.default_rng(0).permutation(len(found.rows))[:SAMPLED_PROBLEMS]
    wanted = [int(np.argmax(found.rows)), *_uneven_pair(found).tolist(), *shuffled.tolist()]
    order = np.array(list(dict.fromkeys(wanted))[:SAMPLED_PROBLEMS])
    order = order[found.rows[order] <= LARGEST_EXAMINED]
    return order[: max(1, int((np.cumsum(found.rows[order]) <= SAMPLED_ROWS).sum()))]
