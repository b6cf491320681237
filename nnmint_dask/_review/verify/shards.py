"""Checks a sharded problem: each shard by itself, and the coupling rows against all their sums."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Floats, Hashes, Integers
from nnmint_dask._errors import InputError
from nnmint_dask._io.source import Fragment
from nnmint_dask._publish.contents import part_number
from nnmint_dask._review.guarantees import violations
from nnmint_dask._review.planning import ReviewPlan
from nnmint_dask._review.reading import OutputHorizons, OutputPart, horizons_of
from nnmint_dask._review.tiles import sums_over_time
from nnmint_dask._review.violations import ROUNDING, Checked, Violation, merged_violations
from nnmint_dask._runtime.tasks import Task
from nnmint_dask._shards.coupling_rows import CouplingRows
from nnmint_dask._shards.key_values import id_parts_of
from nnmint_dask._shards.match import IdParts, key_texts, keys_of, match_shard
from nnmint_dask._solvers.coupled.shard import HIGH, LOW, MAGNITUDE, plain_sums
from nnmint_dask._solvers.zeros import negligible_beside
from nnmint_dask._tables.columns import bounds_of, numbers_of
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import hash_rows
from nnmint_dask._tables.layouts.total_labels import PossibleTotals

# Sums have an axis of value columns, one of periods, one of classes, and then these.
_VALUE, _LOST, _MAGNITUDE, _COUNT = range(4)


class _Summed(NamedTuple):
    """What a shard's task finds. Its bottom series are summed by the coupling rows' keys."""

    violated: list[Violation]
    marks: PossibleTotals
    identities: Hashes
    labels: dict[str, pa.Array]
    sums: Floats


def check_sharded(plan: ReviewPlan, number: int) -> tuple[list[Violation], PossibleTotals]:
    """Check the part with this number, which is one sharded problem."""
    part, options, calendar = plan.parts[number], plan.options, None
    assert part.sharded
    if options.period:
        assert plan.locations.examples is not None
        calendar = plan.locations.examples.filter(plan.part_of_problem == number)
    by_part: dict[int, list[Fragment]] = {}
    for fragment in part.fragments:
        by_part.setdefault(part_number(fragment.file.path), []).append(fragment)
    ids = id_parts_of(options, part.scanner, by_part.values(), plan.runner)
    options = ids.keyed(options)
    table = ids.added(part.scanner.read(by_part.pop(part.sharded.last_part, [])))
    try:
        rows = CouplingRows(table, part.sharded.problem.name, calendar, options)
    except InputError as error:
        raise part.changed_error(str(error).splitlines()[0]) from None

    tasks, per_row = [], part.memory / part.rows
    for fragments in by_part.values():
        shard = replace(part, fragments=fragments, options=options)
        memory = int(shard.rows * per_row)
        tasks.append(Task(_check_shard, (shard, ids, rows.keys, calendar), memory))
    found, classes = list[Violation](), _Classes(rows)
    marks = rows.outline.marks

    def record(_: int, summed: _Summed) -> None:
        found[:] = merged_violations(found + summed.violated)
        marks.add(summed.marks)
        classes.add(summed)

    plan.runner.run_in_order("checking shards", tasks, record)
    for model in range(len(options.value)):
        found += _coupling_violations(rows, model, classes.by_row(model))
    return found, marks


def _check_shard(
    part: OutputPart, ids: IdParts, keys: tuple[str, ...], calendar: pa.Table | None
) -> _Summed:
    options, table = part.options, ids.added(part.scanner.read(part.fragments)).combine_chunks()
    try:
        horizons, *others = horizons_of(match_shard(table, options, calendar), solved=True)
        if others or (calendar is None and len(horizons.rows) > 1):
            raise InputError("A shard has rows of several problems.")
    except InputError as error:
        raise part.changed_error(str(error).splitlines()[0]) from None
    models, index = range(len(options.value)), Index()
    rows = horizons.rows[:, horizons.n_aggregates :].max(axis=0)
    of = index.add(hash_rows(table, keys, options.axes.total_labels).take(rows, axis=0))
    sums = np.array([[_sums(of, len(index), own) for own in _bottom(horizons, m)] for m in models])
    violated = [violation for model in models for violation in violations(horizons, model)]
    labels = key_texts(table.select(keys).take(rows[first_rows(of, len(index))]), keys)
    return _Summed(violated, horizons.series_index.marks, index.keys.copy(), labels, sums)


def _bottom(horizons: OutputHorizons, model: int) -> Floats:
    """Return periods × bottom series, with NaN where a prorated share would be needed."""
    values = horizons.reconciled(model)
    if horizons.overlaps:
        summed = sums_over_time(horizons.overlaps, values)
        values = np.where(np.isnan(summed), values, summed)
    return np.ascontiguousarray(values[:, horizons.n_aggregates :])


def _sums(of: Integers, count: int, values: Floats) -> Floats:
    sums = plain_sums(of, count, values)
    return np.column_stack([sums[:, [HIGH, LOW, MAGNITUDE]], np.bincount(of, minlength=count)])


class _Classes:
    """The sums of all shards."""

    def __init__(self, rows: CouplingRows) -> None:
        self._rows, self._index = rows, Index()
        self._labels = {key: [pa.array([], pa.large_string())] for key in rows.keys}
        periods = len(rows.overlap.periods) if rows.overlap else 1
        self._sums = np.zeros((len(rows.options.value), periods, 0, 4))

    def add(self, summed: _Summed) -> None:
        known, numbers = len(self._index), self._index.add(summed.identities)
        for key, labels in self._labels.items():
            labels.append(summed.labels[key].filter(numbers >= known))
        if (spare := 2 * len(self._index) - self._sums.shape[2]) > len(self._index):
            self._sums = np.pad(self._sums, ((0, 0), (0, 0), (0, spare), (0, 0)))
        before = self._sums[:, :, numbers]
        after = before + summed.sums
        added = after[..., _VALUE] - before[..., _VALUE]
        after[..., _LOST] += before[..., _VALUE] - (after[..., _VALUE] - added)
        after[..., _LOST] += summed.sums[..., _VALUE] - added
        self._sums[:, :, numbers] = after

    def by_row(self, model: int) -> Floats:
        """Return the sums beneath each coupling row."""
        rows, count, axes = self._rows, len(self._index), self._rows.options.axes
        columns = {key: pa.concat_arrays(own) for key, own in self._labels.items()}
        labels, found = pa.table(columns | {"\0": np.arange(count)}), np.zeros((len(rows.table), 4))
        for pattern in np.unique(rows.patterns).tolist():
            own, index = np.flatnonzero(rows.patterns == pattern), Index()
            of = index.add(hash_rows(labels, keys_of(pattern, axes), axes.total_labels))
            places = index.find(rows.hashes[own])
            own, places = own[places >= 0], places[places >= 0]
            for period in np.unique(rows.period[own]).tolist():
                sums, is_own = self._sums[model, period, :count], rows.period[own] == period
                totals = _sums(of, len(index), sums[:, _VALUE] + sums[:, _LOST])
                for column in (_MAGNITUDE, _COUNT):
                    totals[:, column] = np.bincount(of, sums[:, column], len(index))
                found[own[is_own]] = totals[places[is_own]]
        return found


def _coupling_violations(rows: CouplingRows, model: int, beneath: Floats) -> Iterator[Violation]:
    options, table, name = rows.options, rows.table, rows.options.reconciled_columns[model]
    values, base = np.array(numbers_of(table[name])), numbers_of(table[options.value[model]])
    checked = Checked(name, values, lambda row: f"{rows.describe(row)} in {rows.name}")
    bounds = bounds_of(table, options)
    yield from checked.not_finite()
    filled, is_held = bounds.filled(values.shape), np.zeros(len(values), bool)
    if options.chosen_method.is_nonnegative:
        yield from checked.out_of_bounds(filled, options)
    if bounds.fixed is not None:
        yield from checked.violation("fixed, yet changed", bounds.fixed & (values != base), base)
        is_held |= bounds.fixed
    if options.bound_columns:
        is_held |= filled.are_met_by(values)
    if options.partial == "prorate" and (options.fixed or options.bound_columns):
        is_held[:] = True  # the terms of a sum may be held sums themselves
    # A sum that is held at a value shows that value, which its terms meet to the tolerance.
    sums, magnitudes = beneath[:, _VALUE] + beneath[:, _LOST], beneath[:, _MAGNITUDE]
    slack = options.effective_tolerance * np.fmax(np.abs(values), magnitudes)
    slack += negligible_beside(np.nan_to_num(np.abs(base)).max(initial=0.0)) * beneath[:, _COUNT]
    is_off = np.abs(values - sums) > ROUNDING * magnitudes + slack * is_held
    yield from checked.violation("not the sum of the bottom series", is_off, sums)
