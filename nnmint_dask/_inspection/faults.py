"""Lists what `reconcile` would refuse: in the calendars, in all rows, and in some problems."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._calendar.periods import Kind, Period, describe_extent
from nnmint_dask._errors import InputError, counted
from nnmint_dask._inspection.bounds import bound_faults
from nnmint_dask._inspection.findings import UNKNOWN_HIERARCHY, VARYING_CAUTION, Fault, Findings
from nnmint_dask._inspection.scan import Scan, empty_bottom_rows, rows_of
from nnmint_dask._inspection.structure import empty_bottom_fault, examine, with_remedies
from nnmint_dask._io.opening import load_hierarchy
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.locate import Locations
from nnmint_dask._plan.packing import largest
from nnmint_dask._review.formats import counted_periods
from nnmint_dask._tables.axes import is_undated
from nnmint_dask._tables.checks import check_whole_input, differing_pairs, undated_fault
from nnmint_dask._tables.columns import check_forecast_columns
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.layouts.series_index import Outline
from nnmint_dask._tables.layouts.total_labels import PossibleTotals, describe_labels
from nnmint_dask._tables.periods import Calendars, GroupPeriods

SAMPLED_ROWS = 2_500_000
SAMPLED_PROBLEMS = 2_000
LARGEST_EXAMINED = 8_000_000  # rows of one problem


def add_faults(findings: Findings, locations: Locations, scanned: Scan) -> list[Outline]:
    """Add the faults and levels to `findings`. Return an outline for each set of series seen."""
    options, outlines = findings.options, []
    faults = findings.faults = _column_faults(findings, scanned)
    faults += bound_faults(locations.dataset, options)
    is_known = options.hierarchy != UNKNOWN_HIERARCHY
    hierarchy = load_hierarchy(options.hierarchy, options, findings.reading) if is_known else None
    mended, problem_of, shortest = _examine_calendars(locations, findings)
    is_placed = problem_of >= 0
    sizes = np.bincount(problem_of[is_placed], locations.rows[is_placed]).astype(np.int64)
    group_of = largest(problem_of[is_placed], locations.group_of[is_placed], len(sizes))
    uneven = differing_pairs(group_of, sizes)[:1].ravel()
    chosen = _sampled_problems(sizes, uneven)
    findings.checked_problems, is_sample = len(chosen), len(chosen) < len(sizes)
    if is_sample and is_known and any(scanned.nulls[value] for value in options.value):
        # A longer period without a forecast is simply the sum.
        count, first = empty_bottom_rows(locations.dataset, options, hierarchy, shortest)
        faults += [empty_bottom_fault(count, first)] if count else []
    if len(chosen):
        located, limit = np.flatnonzero(np.isin(problem_of, chosen)), int(sizes[chosen].sum())
        table = rows_of(locations, located, options.columns, limit)
        outlines = examine(table, hierarchy, mended, findings)
    if is_sample and len(uneven) and not scanned.nulls[options.time] and not options.period:
        what = "The horizons of a group differ in their number of rows."
        faults.append(Fault(f"{what} {VARYING_CAUTION}", ("--allow-varying",)))
    # The first fault that calls for a flag speaks for the others.
    flags = [fault.flags for fault in faults]
    faults[:] = [f for k, f in enumerate(faults) if not f.flags or f.flags not in flags[:k]]
    _check_whole(findings, outlines, scanned)
    return outlines


def _column_faults(findings: Findings, scanned: Scan) -> list[Fault]:
    schema, options, faults = findings.schema, findings.options, []
    try:
        check_forecast_columns(schema, options.resolved(schema.names), "the input")
    except InputError as error:
        faults.append(Fault(str(error)))
    for name in (*options.keys, *options.group, *options.value):
        if "," in name or name != name.strip() or not name:
            why = "The command splits lists of names at commas, and trims them."
            faults.append(Fault(f"Rename the column '{name}'. {why}"))
    if undated := scanned.nulls[options.time]:
        fault = undated_fault(undated, options.axes)
        faults.append(Fault(f"{fault.what}. {fault.remedy}"))
    if options.sample and (count := scanned.nulls[options.sample]):
        what = f"{counted(count, 'row has', 'rows have')} no draw ('{options.sample}')."
        faults.append(Fault(f"{what} Give each row its draw, or drop it."))
    quantiles = [name for name in findings.base_quantiles if name not in options.value]
    for noun, columns in (("forecast", options.value), ("base quantile", quantiles)):
        if rows := [row for name, row in scanned.first_infinite.items() if name in columns]:
            what = counted(sum(scanned.infinite[c] for c in columns), f"{noun} is", f"{noun}s are")
            faults.append(Fault(f"{what} infinite, first {rows[0]}. Use numbers or null."))
    if options.hierarchy == UNKNOWN_HIERARCHY:
        what = f"The ids in '{options.id}' do not say what adds up to what."
        remedy = f"For {UNKNOWN_HIERARCHY}, put a parent, child list or an S_df."
        faults.append(Fault(f"{what} {remedy} If they are like North/007, pass --id-separator."))
    for label in options.axes.total_labels:
        what = describe_labels(
            [(key, label) for key in options.keys if label in scanned.total_labels[key]]
        )
        effect = "The flag reads it as null. If it is an ordinary value, pass its key as --group."
        faults.append(Fault(f"{what} seems to mark sums. {effect}", ("--total-label", label)))
    return faults


def _check_whole(findings: Findings, outlines: list[Outline], scanned: Scan) -> None:
    """Make the checks that `reconcile` ends with. The scan speaks for rows not examined."""
    options, labels = findings.options, set(findings.options.axes.total_labels)
    summed = [
        key for key in options.keys if scanned.nulls[key] or scanned.total_labels[key] & labels
    ]
    marks = PossibleTotals(
        summed, {k: dict.fromkeys(scanned.total_labels[k] - labels, False) for k in options.keys}
    )
    is_partial = not outlines or findings.checked_problems < findings.problems
    may_sum = bool(summed or options.period) or not options.keys
    whole = Outline(is_partial and may_sum, is_partial, marks)
    for outline in outlines:
        whole.add(outline)
    try:
        check_whole_input(whole, options)
    except InputError as error:
        findings.faults.append(Fault(str(error).replace("\n", " ")))


def _sampled_problems(rows: Integers, suspects: Integers) -> Integers:
    """Return the largest problem, the `suspects`, and then any, as far as memory allows."""
    if not len(rows):
        return rows
    shuffled = np.random.default_rng(0).permutation(len(rows))[:SAMPLED_PROBLEMS]
    wanted = [int(np.argmax(rows)), *suspects.tolist(), *shuffled.tolist()]
    order = np.array(list(dict.fromkeys(wanted))[:SAMPLED_PROBLEMS])
    order = order[rows[order] <= LARGEST_EXAMINED]
    return order[: max(1, int((np.cumsum(rows[order]) <= SAMPLED_ROWS).sum()))]


def _examine_calendars(
    locations: Locations, findings: Findings
) -> tuple[TableOptions | None, Integers, Index | None]:
    """Add the faults, kinds and overlaps to `findings`.

    Return the options with the flags that mend those faults, if any do, the problem that each
    period is solved in, or -1, and the periods that no other one cuts, unless that is all.
    """
    if locations.examples is None:
        return findings.options, np.arange(len(locations.problems)), None
    dated = np.flatnonzero(~is_undated(locations.examples, locations.axes))
    examples, rows = locations.examples.take(dated), locations.series[dated]

    def check(options: TableOptions) -> Calendars:
        calendars = Calendars(examples, rows, options)
        for group in calendars.groups:
            calendars.check(group)
        return calendars

    sound, options = with_remedies(check, findings.options, findings.faults)
    calendars = sound or Calendars(examples, rows, options)
    problem_of = np.full(len(locations.rows), -1)
    problem_of[dated] = calendars.overlap_of
    findings.problems = int(problem_of.max()) + 1
    findings.kinds = _kinds(calendars.groups, locations.rows[dated])
    findings.overlaps = _overlaps(calendars.groups)
    has_fault = any(group.fault for group in calendars.groups)
    uncut = dated[:0] if has_fault else dated[np.flatnonzero(calendars.is_interval())]
    return options if sound else None, problem_of, Index.of(locations.problems.keys[uncut])


def _kinds(groups: Sequence[GroupPeriods], rows: Integers) -> list[tuple[str, ...]]:
    kinds = defaultdict[Kind, Counter[Period]](Counter)
    for group in groups:
        for period, count in zip(group.periods, rows[group.rows].tolist(), strict=False):
            kinds[period.kind][period] += count
    return [
        (
            str(kind),
            counted(len(periods), "period"),
            describe_extent(min(p.start for p in periods), max(p.end for p in periods)),
            counted(periods.total(), "row"),
        )
        for kind, periods in sorted(kinds.items(), key=lambda item: item[0])
    ]


def _overlaps(groups: Sequence[GroupPeriods]) -> list[tuple[str, ...]]:
    """Groups that have the same overlap list it once."""
    distinct = {overlap for group in groups for overlap in group.overlaps}
    listed = []
    for overlap in sorted(distinct, key=lambda s: (s.cuts[0], s.cuts[-1], len(s.periods))):
        counts = Counter(period.kind for period in overlap.periods)
        listed.append(
            (str(overlap), ", ".join(counted_periods(counts[k], str(k)) for k in overlap.kinds))
        )
    return list(dict.fromkeys(listed))
