"""Summarises each partition of a Dask table, so that the whole can be checked before it is solved.

A summary says only where to look. The errors come from the checks that every other input gets.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.axes import group_identities, is_undated, series_identities, split_draws
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.checks import check_whole_input, differing_pairs, require_rows
from nnmint_dask._tables.identity.index import Index, first_rows, signatures
from nnmint_dask._tables.identity.row_sets import decoded
from nnmint_dask._tables.layouts.choice import layout_of
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.layouts.series_index import Outline
from nnmint_dask._tables.match import ProblemTable
from nnmint_dask._tables.periods import Calendars


class Summary(NamedTuple):
    """Summaries of any rows can be combined, even if they split a period between them."""

    periods: Hashes  # their `draw_identities`
    groups: Hashes  # by period, as are the next two
    signatures: Hashes  # a sum over the series that must last
    rows: Integers
    undated: Hashes  # one period without a time, if there are any
    # As far as single rows show it: any row with a null, or a label such as All, may be a sum.
    outline: Outline
    labels: pa.Table | None  # a row for each period, if there is a period column


class Checked(NamedTuple):
    periods: Index
    problem_of: Integers  # by period
    examples: Index  # one period for each group and set of series


def summarise(table: pa.Table, options: TableOptions, hierarchy: IdHierarchy | None) -> Summary:
    axes = options.axes
    periods, hashes = split_draws(table, axes), series_identities(table, axes)
    layout, start, rows = layout_of(table, options, hashes, hierarchy), periods.start, periods.rows
    if options.period:  # whose levels may differ, but not their bottom series
        bottom = np.flatnonzero(layout.is_bottom()[rows])
        start, rows = np.searchsorted(bottom, start).astype(np.uint32), rows[bottom]
    return Summary(
        periods.hashes,
        group_identities(periods.examples, axes),
        signatures(hashes, start, rows),
        periods.sizes,
        periods.hashes[is_undated(periods.examples, axes)][:1],
        layout.outline(options.childless),
        decoded(periods.examples) if options.period else None,
    )


def combine(summaries: list[Summary | None]) -> Summary | None:
    """None stands for no rows."""
    if not (known := [summary for summary in summaries if summary is not None]):
        return None
    *arrays, outlines, labels = zip(*known, strict=True)
    periods, groups, parts, rows, undated = map(np.concatenate, arrays)
    index, outline = Index(), Outline()
    numbers = index.add(periods)
    first, signed = first_rows(numbers, len(index)), np.zeros((len(index), 2), np.uint64)
    np.add.at(signed, numbers, parts)
    for own in outlines:
        outline.add(own)
    rows = np.bincount(numbers, rows).astype(np.int64)
    joined = pa.concat_tables(labels).take(first) if labels[0] else None
    return Summary(periods[first], groups[first], signed, rows, undated[:1], outline, joined)


def check_summary(
    summary: Summary | None,
    read: Callable[[Hashes], pa.Table],
    options: TableOptions,
    hierarchy: IdHierarchy | None,
) -> Checked:
    """Raise or warn. `read` gets some periods' rows, which only an input in doubt pays for."""
    require_rows(0 if summary is None else len(summary.periods))
    assert summary is not None
    periods, outline = Index.of(summary.periods), summary.outline
    problem_of: Integers = np.arange(len(periods))
    is_interval = np.ones(len(periods), bool)
    if summary.labels is not None:
        calendars = Calendars(summary.labels, summary.rows, options)
        for group in calendars.groups:
            calendars.check(group)
        problem_of, is_interval = calendars.overlap_of, calendars.is_interval()

    def examine(places: Integers) -> Outline:
        table = read(summary.periods[np.isin(problem_of, problem_of[places])])
        split, found = ProblemTable(table, options, Cache(), hierarchy), Outline()
        for _, problems in split.groups():
            for horizons in split.horizons(problems):
                found.add(horizons.outline)
        return found

    # Where bottom series come and go, those of a problem's intervals show it.
    shown = np.flatnonzero(is_interval | ~np.isin(problem_of, problem_of[is_interval]))
    faulty = periods.find(summary.undated)
    if len(faulty) == 0 and not options.allow_varying:
        pairs = differing_pairs(Index().add(summary.groups[shown]), summary.signatures[shown])
        faulty = shown[pairs[:1].ravel()]
    if len(faulty):
        examine(faulty)  # raises, and names the series
    order, kinds = shown[np.argsort(summary.periods[shown, 0])], Index()
    examples = order[
        first_rows(kinds.add((summary.groups + summary.signatures)[order]), len(kinds))
    ]
    if outline.needs_whole_problems:
        outline = examine(examples)
    outline.has_aggregates |= not is_interval.all()
    check_whole_input(replace(outline, warnings=[]), options)  # which solving gives
    return Checked(periods, problem_of, Index.of(summary.periods[examples]))
