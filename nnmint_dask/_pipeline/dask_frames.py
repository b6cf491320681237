"""Reconciles a Dask table lazily: one shuffle by problem, then a task per partition."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
from dask.delayed import delayed

from nnmint_dask._arrays import Hashes
from nnmint_dask._errors import InputError
from nnmint_dask._options import CsvOptions, TableOptions
from nnmint_dask._pipeline import storage
from nnmint_dask._pipeline.census import Census, combine, take_census
from nnmint_dask._pipeline.frame_columns import forecast_table, in_memory, is_dask, is_path
from nnmint_dask._pipeline.frame_companions import companions_of, load_hierarchy, load_residuals
from nnmint_dask._pipeline.loading import csv_columns
from nnmint_dask._pipeline.worker import serial_blas
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.from_ids import IdHierarchy
from nnmint_dask._tables.index import Index
from nnmint_dask._tables.labels import hash_rows
from nnmint_dask._tables.layout import Layout, no_aggregates_error
from nnmint_dask._tables.reconcile import Caches, reconcile_table
from nnmint_dask._tables.residuals import ResidualStore

_COMBINED_AT_ONCE = 8


class _Sealed:
    """Hides a value from Dask, which would compute a collection and rebuild a dataclass."""

    def __init__(self, value: Any) -> None:
        self.value = value


def reconcile_lazily(
    frame: Any, options: TableOptions, csv: CsvOptions, hierarchy: Any, residuals: Any
) -> Any:
    if frame.index.name in set(options.columns) - set(frame.columns):
        frame = frame.reset_index()
    _as_arrow(frame._meta, options)
    if is_dask(residuals):
        used = csv_columns(options).known
        residuals = residuals[[name for name in residuals.columns if name in used]]
    ids = _companion(load_hierarchy, hierarchy, options, csv)
    store = _companion(load_residuals, residuals, options, csv)
    sealed = _Sealed(options)

    # The census is taken before the shuffle, so that no partition waits in memory for it.
    labels = frame[list(options.columns)].to_delayed()
    counts = [delayed(_count)(partition, sealed, ids) for partition in labels]
    while len(counts) > 1:
        firsts = range(0, len(counts), _COMBINED_AT_ONCE)
        counts = [delayed(combine)(counts[k : k + _COMBINED_AT_ONCE]) for k in firsts]
    checked = delayed(_check_together)(counts[0], _Sealed(frame), sealed)

    meta = frame._meta.assign(**{name: np.empty(0) for name in options.reconciled_columns})
    regrouped = frame.shuffle(list(options.problem_columns)) if frame.npartitions > 1 else frame
    return regrouped.map_partitions(_reconcile_partition, checked, ids, store, meta=meta)


def _companion(load: Callable[..., Any], given: Any, options: TableOptions, csv: CsvOptions) -> Any:
    """Files and Dask tables are read by a task. Tables in memory are checked at once."""
    if given is None:
        return None
    if not is_path(given) and not is_dask(given):
        return delayed(_unseal)(_Sealed(load(given, options, csv)))
    source = storage.resolve(given) if is_path(given) else given
    return delayed(_load)(load, source, _Sealed((options, csv)))


def _unseal(sealed: _Sealed) -> Any:
    return sealed.value


def _load(load: Callable[..., Any], source: Any, settings: _Sealed) -> Any:
    return load(source, *settings.value)


def _as_arrow(partition: Any, options: TableOptions) -> pa.Table:
    return forecast_table(in_memory(partition, "the table"), options)


def _count(partition: Any, options: _Sealed, hierarchy: IdHierarchy | None) -> Census | None:
    if len(partition) == 0:
        return None
    return take_census(_as_arrow(partition, options.value), options.value, hierarchy)


def _check_together(census: Census | None, frame: _Sealed, sealed: _Sealed) -> TableOptions:
    """Make the checks that no single partition can. Solving waits for the options returned."""
    options: TableOptions = sealed.value
    if census is None:
        raise InputError("The table has no rows.")
    faulty: Hashes | None = census.undated
    if len(census.undated) == 0:
        faulty = None if options.allow_varying else census.differing_pair()
    if faulty is not None:
        # Only a run that is about to fail reads its input again, to name the series.
        table = frame.value
        rows = table.map_partitions(_rows_of, faulty, options, meta=table._meta).compute()
        layout = Layout(_as_arrow(rows, options), options, Cache())
        for _, members in layout.groups():
            next(layout.horizons(members))
    # Unknown ids are no aggregates either, and solving has the better message for them.
    if not census.has_aggregates and not census.has_unknown_ids:
        raise no_aggregates_error(census.total_label_hint, options)
    return options


def _rows_of(partition: Any, problems: Hashes, options: TableOptions) -> Any:
    hashes = hash_rows(_as_arrow(partition, options), options.problem_columns, time=options.time)
    return partition[Index.of(problems).find(hashes) >= 0]


def _reconcile_partition(
    partition: Any,
    options: TableOptions,
    hierarchy: IdHierarchy | None,
    residuals: ResidualStore | None,
) -> Any:
    columns = [np.empty(0) for _ in options.value]
    if len(partition):
        table, companions = _as_arrow(partition, options), companions_of(hierarchy, residuals)
        with serial_blas():
            columns = reconcile_table(table, options, companions, Caches()).columns
    return partition.assign(**dict(zip(options.reconciled_columns, columns, strict=True)))
