"""Finds the levels of some whole stretches, and the faults in their structure."""

import numpy as np
import pyarrow as pa

from nnmint_dask._inspection.calendars import Calendars
from nnmint_dask._inspection.findings import UNKNOWN_HIERARCHY, Findings
from nnmint_dask._inspection.limits import sum_faults
from nnmint_dask._inspection.scan import lacks_forecast
from nnmint_dask._inspection.structure import (
    empty_bottom_fault,
    fault_of_draws,
    levels_of,
    usable_rows,
)
from nnmint_dask._inspection.trials import with_remedies
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.axes import describe_row
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.layouts.catalog import Outline
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.match_stretches import Stretches, StretchTable


def examine_stretches(
    table: pa.Table, hierarchy: IdHierarchy | None, calendars: Calendars, findings: Findings
) -> list[Outline]:
    """Add levels and faults to `findings`, and return an outline for each shape of stretch."""
    table, faults = usable_rows(table, findings), findings.faults
    if not (len(table) and calendars.is_sound) or findings.options.hierarchy == UNKNOWN_HIERARCHY:
        return []

    def check(options: TableOptions) -> tuple[StretchTable, list[Stretches]]:
        split = StretchTable(table, options, Cache(), hierarchy)
        return split, [alike for _, own in split.groups() for alike in split.horizons(own)]

    matched, options = with_remedies(check, calendars.options, faults)
    if matched is None:
        return []
    split, found = matched
    if options.sample and (fault := fault_of_draws(split)):
        faults.append(fault)
    # A longer row without a forecast is simply the sum, unless a cell takes its share of it.
    is_cell = np.zeros(len(table), bool)
    for alike in found:
        is_cell[alike.rows[:, alike.structure.n_aggregates :]] = True
    if len(empty := np.flatnonzero(is_cell & lacks_forecast(table, options))):
        faults.append(empty_bottom_fault(len(empty), describe_row(table, empty[0], options.axes)))
    faults += sum_faults(split, found)
    largest = max(found, key=lambda alike: alike.rows.shape[1])
    findings.levels_of = split.describe_problem(int(largest.problems[0]))
    findings.levels = levels_of(largest.catalog) if options.axes.series else []
    return [alike.outline for alike in found]
