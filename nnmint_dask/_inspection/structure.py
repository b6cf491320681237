"""Finds the levels of some whole problems, and the faults in their structure."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Integers
from nnmint_dask._errors import NnmintError, SeriesFault, counted
from nnmint_dask._inspection.findings import UNKNOWN_HIERARCHY, VARYING_CAUTION, Fault, Findings
from nnmint_dask._inspection.limits import sum_faults
from nnmint_dask._inspection.scan import lacks_forecast
from nnmint_dask._options import TableOptions
from nnmint_dask._options.parsers import MAX_DRAWS
from nnmint_dask._tables.axes import describe_row, draw_identities, is_undated, series_identities
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.checks import duplicates_fault
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import hash_rows, is_null
from nnmint_dask._tables.layouts.catalog import Catalog, Outline
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.layouts.layout import AbsentSeries
from nnmint_dask._tables.match import Horizons, ProblemTable


def empty_bottom_fault(count: int, first: str) -> Fault:
    what = counted(count, "bottom row has", "bottom rows have")
    return Fault(f"{what} no forecast, first {first}. The flag takes 0.", ("--missing", "zero"))


def varying_fault(what: str) -> Fault:
    return Fault(f"{what} {VARYING_CAUTION}", ("--allow-varying",))


def usable_rows(table: pa.Table, findings: Findings) -> pa.Table:
    """Drop the rows without a time or a draw, and the duplicates, for which it adds a fault."""
    options = findings.options
    table = table.filter(~is_undated(table, options.axes))
    for column in options.axes.sample:
        table = table.filter(~is_null(hash_rows(table, [column])))
    return _without_duplicates(table, options, findings.faults) if len(table) else table


def examine(table: pa.Table, hierarchy: IdHierarchy | None, findings: Findings) -> list[Outline]:
    """Add levels and faults to `findings`, and return an outline for each set of series.

    Each check works on what the last one left, so that one fault does not hide the next.
    """
    options, faults = findings.options, findings.faults
    if len(table := usable_rows(table, findings)) == 0:
        return []
    split = ProblemTable(table, options, Cache(), hierarchy)
    if options.sample and (of_draws := fault_of_draws(split)):
        faults.append(of_draws)
        return []
    try:
        for _, problems in split.groups():
            split.check_same_series(problems)
    except NnmintError as error:
        faults.append(varying_fault(_without_remedy(error)))
    if options.hierarchy == UNKNOWN_HIERARCHY:
        return []

    kinds = Index()  # of sets of series
    kind_of = kinds.add(split.signatures)
    examples = [split.problems[k] for k in first_rows(kind_of, len(kinds)).tolist()]
    try:
        catalogs = _catalogs(split, examples, faults)
    except SeriesFault as fault:
        faults.append(Fault(str(split.worded(fault, "")).replace("\n", " ")))
        return []

    is_empty, empty = lacks_forecast(table, options), list[int]()
    for problem, kind in enumerate(kind_of):
        rows, catalog = split.problems[problem], catalogs[kind]
        rows = rows[is_empty[rows]]
        is_bottom = catalog.index.find(split.hashes[rows]) >= catalog.structure.n_aggregates
        empty += rows[is_bottom].tolist()
    if empty:
        faults.append(empty_bottom_fault(len(empty), describe_row(table, empty[0], options.axes)))
    faults += sum_faults(split, _arranged(split, catalogs, kind_of))
    largest = int(np.argmax(split.problems.sizes))
    findings.levels_of = split.describe_problem(largest)
    findings.levels = levels_of(catalogs[kind_of[largest]])
    return [catalog.outline for catalog in catalogs]


def _arranged(split: ProblemTable, catalogs: list[Catalog], kinds: Integers) -> Iterator[Horizons]:
    for kind, catalog in enumerate(catalogs):
        own = np.flatnonzero(kinds == kind)
        yield Horizons(catalog, b"", own, catalog.arrange(split.hashes, split.problems, own))


def fault_of_draws(split: ProblemTable) -> Fault | None:
    for _, problems in split.groups():
        for places in split.by_time(problems):
            if len(places) > MAX_DRAWS:
                what = f"There are {len(places):,} draws, and the limit is {MAX_DRAWS:,}."
                return Fault(f"{what} Keep fewer, or check --sample.")
            try:
                split.check_same_series(problems[places], "Every draw needs a row for each series.")
            except NnmintError as error:
                return Fault(str(error).replace("\n", " "))
    return None


def _without_remedy(error: NnmintError) -> str:
    return str(error).rpartition("\n")[0]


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


def _catalogs(
    split: ProblemTable, examples: list[Integers], faults: list[Fault], allow_varying: bool = False
) -> list[Catalog]:
    """Return the catalogs of some problems' rows, and add a fault for each flag that they need."""

    def build(childless: str) -> list[Catalog]:
        return [split.layout.catalog(rows, childless, allow_varying) for rows in examples]

    try:
        return build("error")
    except SeriesFault as fault:
        if isinstance(fault, AbsentSeries) and not allow_varying:
            faults.append(varying_fault(f"{fault.what}."))
            return _catalogs(split, examples, faults, allow_varying=True)
        catalogs, what = build("zero"), _without_remedy(split.worded(fault, ""))
    try:
        catalogs = build("leaf")
    except SeriesFault:  # giving such rows 0 would discard their forecasts, so that is not offered
        faults.append(Fault(f"{what} Add the bottom series, or drop such rows."))
    else:
        effect = "The flag takes such rows as bottom series."
        faults.append(Fault(f"{what} {effect}", ("--childless", "leaf")))
    return catalogs


def levels_of(catalog: Catalog) -> list[tuple[str, int]]:
    sizes, counts = Counter[str](), np.bincount(catalog.level, minlength=len(catalog.level_names))
    for name, count in zip(catalog.level_names, counts.tolist(), strict=True):
        sizes[name] += count
    return sorted((+sizes).items(), key=lambda level: level[1])
