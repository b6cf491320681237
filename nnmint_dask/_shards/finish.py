"""Stages the results: each shard's rows, and then the coupling rows as sums of theirs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._publish.staging import Folders, StagedFile, Writer, require_lease_visible
from nnmint_dask._shards.coupling_rows import CouplingRows
from nnmint_dask._shards.stored import StoredShard, is_bounded_below, load
from nnmint_dask._solvers.coupled.coupling import Coarse
from nnmint_dask._solvers.coupled.shard import HIGH, LOW, plain_sums
from nnmint_dask._solvers.methods import add_up_finite, put_at_bounds
from nnmint_dask._solvers.zeros import restore_bottom
from nnmint_dask._tables.results import AddedColumns, Statistics


class Target(NamedTuple):
    writer: Writer
    folders: Folders
    fingerprint: str


class Written(NamedTuple):
    files: list[StagedFile]
    places: Integers  # of its classes of bottom series
    sums: list[Floats]  # by value column


def write_shard(
    stored: StoredShard, rows: RoutedRows, answers: Sequence[str], target: Target
) -> Written:
    """`answers` has a path for each value column, or none if the bottom forecasts are kept."""
    require_lease_visible(target.writer.lease)
    options, statistics, sums = stored.shard.options, stored.statistics, []
    with statistics.timing("read"):
        table = rows.read()
    with statistics.timing("write"):
        structure, added = stored.structure, AddedColumns(options, table.num_rows)
        classes, first = stored.classes(structure), structure.n_aggregates
        for model, name in enumerate(options.reconciled_columns):
            bottom = load(answers[model])["answer"] if answers else stored.given(model)[0][first:]
            if options.chosen_method.is_nonnegative and not is_bounded_below(options):
                np.maximum(bottom, 0.0, out=bottom)
            forecasts = np.append(np.empty(first), bottom)
            if is_bounded := bool(options.fixed or options.bound_columns):
                given = *stored.given(model), first
                restore_bottom(forecasts, *given)
            add_up_finite(structure, forecasts)
            if is_bounded:
                put_at_bounds(forecasts, *given)
            added.put(name, stored.rows["rows"], forecasts, stored.rows.get("shown"))
            sums.append(plain_sums(classes.of_bottom, classes.n_bottom_classes, forecasts[first:]))
        files = _staged(table, added, target, statistics)
    return Written(files, stored.places(classes.n_bottom_classes), sums)


def write_coupling_rows(
    table: pa.Table,
    rows: CouplingRows,
    coarse: Coarse,
    sums: Sequence[Floats],
    target: Target,
    statistics: Statistics,
) -> list[StagedFile]:
    """`table` has the rows as they were read, and `sums` are those of all shards."""
    options, count = rows.options, len(rows.table)
    added, structure = AddedColumns(options, count), coarse.structure
    for model, name in enumerate(options.reconciled_columns if count else ()):
        own = sums[model][coarse.bottom_class]
        forecasts = np.append(np.empty(structure.n_aggregates), own[:, HIGH] + own[:, LOW])
        add_up_finite(structure, forecasts)
        put_at_bounds(values := forecasts[coarse.rows], *rows.given(model), count)
        added.numbers[name][:] = values
    return _staged(table, added, target, statistics) if count else []


def _staged(
    table: pa.Table, added: AddedColumns, target: Target, statistics: Statistics
) -> list[StagedFile]:
    statistics.zeros += sum(len(own) - int(np.count_nonzero(own)) for own in added.numbers.values())
    return target.writer.stage(table, added, target.fingerprint, target.folders)
