"""Reconciles a Dask table lazily: one shuffle by problem, then a task per partition."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa
from dask.delayed import delayed

from nnmint_dask._arrays import Flags, Hashes
from nnmint_dask._io.frames import (
    arrow_table,
    forecast_table,
    in_memory,
    is_dask,
    is_path,
    native_column,
)
from nnmint_dask._io.opening import known_columns, load_hierarchy, load_past
from nnmint_dask._io.overrides import load_overrides
from nnmint_dask._job.frames.dask_checks import Summary, check_summary, combine, summarise
from nnmint_dask._options import ReadOptions, TableOptions
from nnmint_dask._runtime.worker import serial_blas
from nnmint_dask._storage import storage
from nnmint_dask._tables.axes import draw_identities, problem_identities
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.match import ProblemTable
from nnmint_dask._tables.overrides.matching import Matcher, nearest_labels, require_matched
from nnmint_dask._tables.overrides.table import Overrides
from nnmint_dask._tables.reconcile import Caches, SideInputs, reconcile_table
from nnmint_dask._tables.results import AddedColumns
from nnmint_dask._tables.side_table import SideTable
from nnmint_dask._warnings import (
    NnmintWarning,
    RunWarning,
    caller,
    collecting,
    merged,
    refuse,
    widest,
)

_COMBINED_AT_ONCE = 8
_PROBLEM = "__nnmint_problem__"


class _Sealed:
    """Hides a value from Dask, which would compute a collection and rebuild a dataclass."""

    def __init__(self, value: Any) -> None:
        self.value = value


@dataclass(frozen=True)
class _Caller:
    """The call of `reconcile`, which has returned by the time that its tasks run."""

    options: TableOptions
    reading: ReadOptions
    file: str
    line: int

    def emit(self, raised: list[RunWarning]) -> None:
        """Refuse warnings, or issue them where the caller sees them."""
        if self.options.strict:
            refuse(raised)
        for warning in merged(raised):
            if not _sent_to_client(str(warning)):
                warnings.warn_explicit(str(warning), NnmintWarning, self.file, self.line)


def _sent_to_client(message: str) -> bool:
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        distributed.get_worker()
    except ValueError:
        return False
    distributed.warn(message, NnmintWarning)
    return True


def reconcile_lazily(
    frame: Any,
    options: TableOptions,
    reading: ReadOptions,
    hierarchy: Any,
    past: Any,
    overrides: Any,
) -> Any:
    """`past` is the residuals or the history."""
    if frame.index.name in set(options.columns) - set(frame.columns):
        frame = frame.reset_index()
    _as_arrow(frame._meta, options)
    call = _Sealed(_Caller(options, reading, *caller()[1:]))
    ids = _side_input(load_hierarchy, hierarchy, call)
    store = _side_input(load_past, _narrowed(past, options), call)
    changes = _side_input(load_overrides, overrides, call)

    # The summary is taken before the shuffle, so that no partition waits in memory for it.
    labels = frame[[c for c in frame.columns if str(c) in options.columns]].to_delayed()
    summaries = [delayed(_summarise)(partition, call, ids) for partition in labels]
    while len(summaries) > 1:
        firsts = range(0, len(summaries), _COMBINED_AT_ONCE)
        summaries = [delayed(combine)(summaries[k : k + _COMBINED_AT_ONCE]) for k in firsts]
    checked = delayed(_check_all_partitions)(summaries[0], _Sealed(frame), call, ids)

    meta = _with_columns(frame._meta, AddedColumns(options, 0))
    if frame.npartitions > 1:
        # Dask would shuffle by the cells as they are written, and one time has several spellings.
        numbered = frame._meta.assign(**{_PROBLEM: np.empty(0, np.uint64)})
        known = checked if options.period else None  # which periods overlap
        frame = frame.map_partitions(_with_problems, options, known, meta=numbered).shuffle(
            _PROBLEM
        )
        frame = frame.drop(columns=_PROBLEM)
    if changes is not None:  # no partition is solved until each override has found a row
        labels = frame[[c for c in frame.columns if str(c) in options.columns]]
        found = [delayed(_match)(own, call, ids, changes, checked) for own in labels.to_delayed()]
        changes = delayed(_require_matched)(changes, found, _Sealed(labels), call)
    return frame.map_partitions(_reconcile_partition, checked, ids, store, changes, meta=meta)


def _narrowed(given: Any, options: TableOptions) -> Any:
    """Leave out the columns of a Dask table that would be computed for nothing."""
    if not is_dask(given):
        return given
    return given[[name for name in given.columns if name in known_columns(options).known]]


def _side_input(load: Callable[..., Any], given: Any, call: _Sealed) -> Any:
    """Files and Dask tables are read by a task. Tables in memory are checked at once."""
    if given is None:
        return None
    if not is_path(given) and not is_dask(given):
        return delayed(_unseal)(_Sealed(load(given, call.value.options, call.value.reading)))
    source = storage.resolve(given) if is_path(given) else given
    return delayed(_load)(load, source, call)


def _unseal(sealed: _Sealed) -> Any:
    return sealed.value


def _load(load: Callable[..., Any], source: Any, call: _Sealed) -> Any:
    with collecting() as raised:
        loaded = load(source, call.value.options, call.value.reading)
    call.value.emit(raised)
    return loaded


def _as_arrow(partition: Any, options: TableOptions) -> pa.Table:
    return forecast_table(in_memory(partition, "the table"), options)


def _summarise(partition: Any, call: _Sealed, hierarchy: IdHierarchy | None) -> Summary | None:
    if len(partition) == 0:
        return None
    options = call.value.options
    return summarise(_as_arrow(partition, options), options, hierarchy)


def _check_all_partitions(
    summary: Summary | None, frame: _Sealed, sealed: _Sealed, hierarchy: IdHierarchy | None
) -> _Sealed:
    """Make the checks that no single partition can. Solving waits for what this returns."""
    call: _Caller = sealed.value

    def read(periods: Hashes) -> pa.Table:
        rows = frame.value.map_partitions(_rows_of, periods, call.options, meta=frame.value._meta)
        return _as_arrow(rows.compute(), call.options)

    with collecting() as raised:
        checked = check_summary(summary, read, call.options, hierarchy)
    call.emit(raised)
    return _Sealed((call, checked))


def _match(
    partition: Any, call: _Sealed, hierarchy: IdHierarchy | None, overrides: Overrides, _: _Sealed
) -> Flags:
    """Return the overrides that name a row of these whole problems, which have been checked."""
    if len(partition) == 0:
        return np.zeros(len(overrides), bool)
    options = call.value.options
    split = ProblemTable(_as_arrow(partition, options), options, Cache(), hierarchy)
    matcher = Matcher(overrides, split, Cache(), "")
    for _group, problems in split.groups():
        for horizons in split.horizons(problems):
            matcher.matches(horizons)
    return matcher.is_matched


def _require_matched(
    overrides: Overrides, found: list[Flags], frame: _Sealed, call: _Sealed
) -> Overrides:
    options = call.value.options
    batches = (_as_arrow(own.compute(), options) for own in frame.value.partitions)
    is_matched = np.any(found, axis=0)
    require_matched(overrides, is_matched, lambda own: [nearest_labels(batches, own, options.time)])
    return overrides


def _labels(partition: Any, options: TableOptions) -> pa.Table:
    return arrow_table(in_memory(partition, "the table"), options.axes.draw, "the table")


def _with_problems(partition: Any, options: TableOptions, checked: _Sealed | None) -> Any:
    labels, axes = _labels(partition, options), options.axes
    if checked is None:
        return partition.assign(**{_PROBLEM: problem_identities(labels, axes)[:, 0]})
    periods, problem_of, _ = checked.value[1]
    problems = problem_of[periods.find(draw_identities(labels, axes))]
    return partition.assign(**{_PROBLEM: problems.astype(np.uint64)})


def _rows_of(partition: Any, periods: Hashes, options: TableOptions) -> Any:
    own = draw_identities(_labels(partition, options), options.axes)
    return partition[Index.of(periods).find(own) >= 0]


def _with_columns(partition: Any, added: AddedColumns) -> Any:
    columns = added.arrays().items()
    return partition.assign(**{k: native_column(v, nw.Implementation.PANDAS) for k, v in columns})


def _reconcile_partition(
    partition: Any,
    checked: _Sealed,
    hierarchy: IdHierarchy | None,
    past: SideTable | None,
    overrides: Overrides | None,
) -> Any:
    call, (_, _, examples) = checked.value
    options = call.options
    added = AddedColumns(options, 0)
    if len(partition):
        table = _as_arrow(partition, options)
        side_inputs = SideInputs.of(hierarchy, past, overrides)
        with serial_blas():
            solved = reconcile_table(table, options, side_inputs, Caches())
        added = solved.added
        # A group may lie in many partitions. The one with its example speaks for it.
        call.emit(
            [
                warning
                for problems, raised in solved.warned
                if options.strict or (examples.find(problems) >= 0).any()
                for warning in raised
                if warning not in solved.draw_warnings
            ]
            + widest(solved.draw_warnings)
            + solved.statistics.unit_warnings
        )
    return _with_columns(partition, added)
