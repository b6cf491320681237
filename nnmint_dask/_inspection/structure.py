"""Runs the checks of `reconcile` on some whole problems, and finds the flags that they need."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Integers
from nnmint_dask._errors import InputError, NnmintError, counted
from nnmint_dask._inspection.bounds import sum_faults
from nnmint_dask._inspection.findings import UNKNOWN_HIERARCHY, VARYING_CAUTION, Fault, Findings
from nnmint_dask._inspection.scan import lacks_forecast
from nnmint_dask._options import TableOptions
from nnmint_dask._options.parsers import MAX_DRAWS
from nnmint_dask._spelling import flag, spell
from nnmint_dask._tables.axes import describe_row, draw_identities, is_undated, series_identities
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.checks import duplicates_fault
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import hash_rows, is_null
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.layouts.series_index import Outline, SeriesIndex
from nnmint_dask._tables.match import Horizons, ProblemTable
from nnmint_dask._warnings import collecting, pass_on

T = TypeVar("T")


_REMEDIES: dict[tuple[str, Any], str] = {  # an option with its value, and what to say of it
    ("period_label", "end"): "The dates look like period ends.",
    ("partial", "prorate"): "Check for a lost file first: the flag gives that time its share.",
    ("allow_varying", True): VARYING_CAUTION,
}


def with_remedies(
    check: Callable[[TableOptions], T], options: TableOptions, faults: list[Fault]
) -> tuple[T | None, TableOptions]:
    """Return what the check gives, or None if no flag helps, and the options with the flags."""
    while True:
        try:
            with collecting() as warnings:  # those of a failed trial may not hold with the flag
                result = check(options)
        except NnmintError as error:
            what, _, advice = str(error).rpartition("\n")
            untried = [(n, v) for n, v in _REMEDIES if getattr(options, n) != v]
            if not (advised := [remedy for remedy in untried if spell(*remedy) in advice]):
                faults.append(Fault(str(error).replace("\n", " ")))
                return None, options
            name, value = advised[0]
            flags = (flag(name),) if value is True else (flag(name), value)
            faults.append(Fault(f"{what} {_REMEDIES[name, value]}", flags))
            options = replace(options, **{name: value})
        else:
            pass_on(warnings)
            return result, options


def empty_bottom_fault(count: int, first: str) -> Fault:
    what = counted(count, "bottom row has", "bottom rows have")
    return Fault(f"{what} no forecast, first {first}. The flag takes 0.", ("--missing", "zero"))


def examine(
    table: pa.Table, hierarchy: IdHierarchy | None, options: TableOptions | None, findings: Findings
) -> list[Outline]:
    """Add levels and faults to `findings`, and return an outline for each set of series.

    `options` have the flags that the calendars need, and are None if no flag mends those.
    Each check works on what the last one left, so that one fault does not hide the next.
    """
    axes, faults = findings.options.axes, findings.faults
    table = table.filter(~is_undated(table, axes))
    for column in axes.sample:
        table = table.filter(~is_null(hash_rows(table, [column])))
    table = _without_duplicates(table, findings.options, faults) if len(table) else table
    if not len(table) or options is None:
        return []

    def match(options: TableOptions) -> tuple[ProblemTable, list[Horizons]]:
        split, found = ProblemTable(table, options, Cache(), hierarchy), list[Horizons]()
        for _, problems in split.groups():
            _check_draws(split, problems)
            if options.hierarchy != UNKNOWN_HIERARCHY:
                found += split.horizons(problems)
            elif not (options.allow_varying or options.period):
                split.check_same_series(problems)
        return split, found

    # An aggregate with nothing beneath is dealt with last, since it may be a bottom series.
    matched, options = with_remedies(match, replace(options, childless="zero"), faults)
    if matched is None or options.hierarchy == UNKNOWN_HIERARCHY:
        return []
    if not all(alike.structure.sizes.all() for alike in matched[1]):
        matched = _with_leaves(match, options, faults) or matched
    split, found = matched
    # A longer row without a forecast is simply the sum, unless a cell takes its share of it.
    is_bottom = np.zeros(len(table), bool)
    for alike in found:
        is_bottom[alike.rows[:, alike.structure.n_aggregates :]] = True
    if len(empty := np.flatnonzero(is_bottom & lacks_forecast(table, options))):
        faults.append(empty_bottom_fault(len(empty), describe_row(table, empty[0], axes)))
    faults += sum_faults(split, found)
    largest = max(found, key=lambda alike: alike.rows.shape[1])
    findings.levels_of = split.describe_problem(int(largest.problems[0]))
    findings.levels = _levels_of(largest.series_index) if axes.series else []
    return [alike.outline for alike in found]


def _check_draws(split: ProblemTable, problems: Integers) -> None:
    for places in split.by_time(problems) if split.axes.sample else ():
        if len(places) > MAX_DRAWS:
            raise InputError(
                f"There are {len(places):,} draws, and the limit is {MAX_DRAWS:,}.\n"
                "Keep fewer, or check --sample."
            )
        if not split.axes.period:
            split.check_same_series(problems[places], "Every draw needs a row for each series.")


def _with_leaves(
    match: Callable[[TableOptions], T], options: TableOptions, faults: list[Fault]
) -> T | None:
    """Add the fault of aggregates with nothing beneath, and match them as bottom series."""
    what, further = "", list[Fault]()
    try:
        match(replace(options, childless="error"))
    except NnmintError as error:
        what = str(error).rpartition("\n")[0]
    matched, _ = with_remedies(match, replace(options, childless="leaf"), further)
    if matched is None:  # giving such rows 0 would discard their forecasts, so that is not offered
        faults.append(Fault(f"{what} Add the bottom series, or drop such rows."))
    else:
        effect = "The flag takes such rows as bottom series."
        faults += [Fault(f"{what} {effect}", ("--childless", "leaf")), *further]
    return matched


def _without_duplicates(table: pa.Table, options: TableOptions, faults: list[Fault]) -> pa.Table:
    index = Index(len(table))
    numbers = index.add(
        series_identities(table, options.axes) + draw_identities(table, options.axes)
    )
    if not (fault := duplicates_fault(table, np.arange(len(table)), numbers, options)):
        return table
    first = describe_row(table, fault.series[0], options.axes)
    faults.append(Fault(f"{fault.what}, first {first}. {fault.remedy}"))
    return table.take(first_rows(numbers, len(index)))


def _levels_of(series_index: SeriesIndex) -> list[tuple[str, int]]:
    sizes, counts = (
        Counter[str](),
        np.bincount(series_index.level, minlength=len(series_index.level_names)),
    )
    for name, count in zip(series_index.level_names, counts.tolist(), strict=True):
        sizes[name] += count
    return sorted((+sizes).items(), key=lambda level: level[1])
