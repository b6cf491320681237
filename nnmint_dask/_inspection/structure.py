"""Finds the levels of some whole problems, and the faults in their structure."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Integers
from nnmint_dask._errors import NnmintError, SeriesFault, counted
from nnmint_dask._inspection.findings import Fault
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.checks import Outline
from nnmint_dask._tables.columns import numbers_of
from nnmint_dask._tables.identity.index import Index, first_rows, signatures
from nnmint_dask._tables.identity.labels import describe_row, hash_rows, is_null
from nnmint_dask._tables.layouts.catalog import Catalog
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.match import ProblemTable, outline_of


@dataclass
class Examination:
    levels_of: str = ""
    levels: list[tuple[str, int]] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    outlines: list[Outline] = field(default_factory=list)  # one for each set of series


def empty_bottom_fault(count: int, first: str) -> Fault:
    what = counted(count, "bottom row has", "bottom rows have")
    return Fault(f"{what} no forecast, first {first}. The flag takes 0.", ("--missing", "zero"))


def varying_fault(what: str) -> Fault:
    remedy = "Check for a lost file first: the flag is for series that really come and go."
    return Fault(f"{what} {remedy}", ("--allow-varying",))


def examine(table: pa.Table, options: TableOptions, hierarchy: IdHierarchy | None) -> Examination:
    """Each check works on what the last one left, so that one fault does not hide the next."""
    found = Examination()
    table = table.filter(~is_null(hash_rows(table, [options.time])))
    if len(table) == 0:
        return found
    layout = ProblemTable(_without_duplicates(table, options, found), options, Cache())
    for _, members in layout.groups():
        try:
            layout.check_same_series(members)
        except NnmintError as error:
            found.faults.append(varying_fault(str(error).rpartition("\n")[0]))
            break

    problems, kinds = layout.problems, Index()
    kind_of = kinds.add(signatures(layout.hashes, problems.start, problems.rows))
    examples = [problems[k] for k in first_rows(kind_of, len(kinds)).tolist()]
    try:
        if options.keys:
            catalogs = _catalogs_from_keys(layout, examples, found)
        elif hierarchy is not None:
            catalogs = _catalogs_from_ids(layout, examples, hierarchy, found)
        else:
            return found
    except SeriesFault as fault:
        found.faults.append(Fault(str(layout.worded(fault, "")).replace("\n", " ")))
        return found

    found.outlines = [outline_of(catalog) for catalog in catalogs]
    largest = int(np.argmax(problems.sizes))
    found.levels_of, found.levels = problems.describe(largest), _levels(catalogs[kind_of[largest]])
    is_empty = np.any([np.isnan(numbers_of(layout.table[v])) for v in options.value], axis=0)
    empty: list[int] = []
    for problem, kind in enumerate(kind_of):
        rows, catalog = problems[problem][is_empty[problems[problem]]], catalogs[kind]
        is_bottom = catalog.index.find(layout.hashes[rows]) >= catalog.structure.n_aggregates
        empty += rows[is_bottom].tolist()
    if empty:
        found.faults.append(empty_bottom_fault(len(empty), _row(layout.table, empty[0], options)))
    return found


def _row(table: pa.Table, row: int, options: TableOptions) -> str:
    return describe_row(table, row, [*options.problem_columns, *options.series_columns])


def _without_duplicates(table: pa.Table, options: TableOptions, found: Examination) -> pa.Table:
    hashes = hash_rows(table, options.series_columns, options.total_label)
    hashes += hash_rows(table, options.problem_columns, time=options.time)
    index = Index(len(table))
    numbers = index.add(hashes)
    if len(index) == len(table):
        return table
    first = _row(table, int(np.argmax(numbers != np.arange(len(table)))), options)
    what = counted(len(table) - len(index), "row is a duplicate", "rows are duplicates")
    found.faults.append(Fault(f"{what}, first {first}. Keep one row per series and time."))
    return table.take(first_rows(numbers, len(index)))


def _catalogs_from_keys(
    layout: ProblemTable, examples: list[Integers], found: Examination
) -> list[Catalog]:
    def build(childless: str) -> list[Catalog]:
        return [layout.keyed_catalog(rows, childless) for rows in examples]

    try:
        return build("error")
    except SeriesFault as fault:
        catalogs, what = build("zero"), str(layout.worded(fault, "")).rpartition("\n")[0]
    try:
        catalogs = build("leaf")
    except SeriesFault:  # giving such rows 0 would discard their forecasts, so that is not offered
        found.faults.append(Fault(f"{what} Add the bottom series, or drop such rows."))
    else:
        effect = "The flag takes such rows as bottom series."
        found.faults.append(Fault(f"{what} {effect}", ("--childless", "leaf")))
    return catalogs


def _catalogs_from_ids(
    layout: ProblemTable, examples: list[Integers], hierarchy: IdHierarchy, found: Examination
) -> list[Catalog]:
    catalogs = [hierarchy.catalog_for(layout.hashes, rows, True, "error") for rows in examples]
    try:
        hierarchy.catalog_for(layout.hashes, min(examples, key=len), False, "error")
    except SeriesFault as fault:
        found.faults.append(varying_fault(f"{fault.what}."))
    return catalogs


def _levels(catalog: Catalog) -> list[tuple[str, int]]:
    sizes, counts = Counter[str](), np.bincount(catalog.level, minlength=len(catalog.level_names))
    for name, count in zip(catalog.level_names, counts.tolist(), strict=True):
        sizes[name] += count
    return sorted((+sizes).items(), key=lambda level: level[1])
