"""A shard's first task: check its rows, and turn them into arrays."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._errors import SeriesFault
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._publish.staging import require_lease_visible
from nnmint_dask._shards.coupling_rows import ShardClasses
from nnmint_dask._shards.match import classes_of, key_texts, match_shard
from nnmint_dask._shards.residuals import ResidualNotes, SomeSeries, read_residuals
from nnmint_dask._shards.scaling import Extremes, extremes_of
from nnmint_dask._shards.stored import (
    Shard,
    StoredShard,
    class_grid,
    is_bounded_below,
    save,
    structure_arrays,
    value_arrays,
)
from nnmint_dask._solvers.methods import prepare_bases
from nnmint_dask._tables.column_problems import ColumnProblems, Columns
from nnmint_dask._tables.match import Horizons, ProblemTable
from nnmint_dask._warnings import RunWarning, collecting


@dataclass(frozen=True)
class Setting:
    """What the shards of one problem are prepared with."""

    key: str
    coupled_keys: tuple[str, ...]  # those that the coupling rows set
    calendar: pa.Table | None
    lease: str
    group_folder: str  # for what the problems of the group share


@dataclass(frozen=True)
class Prepared:
    n_values: int
    signature: str  # of what all problems of the group must have in common
    classes: ShardClasses
    extremes: list[Extremes]  # by value column
    residuals: ResidualNotes | None
    warnings: list[RunWarning]


def prepare_shard(
    stored: StoredShard,
    setting: Setting,
    rows: RoutedRows,
    past: RoutedRows | None,
    known: ResidualNotes | None,
) -> Prepared:
    """`known` are the notes on the residuals of this shard of an earlier problem."""
    require_lease_visible(setting.lease)
    shard, options, statistics = stored.shard, stored.shard.options, stored.statistics
    with statistics.timing("read"):
        table = shard.ids.added(rows.read()).combine_chunks()
    with statistics.timing("prepare"):
        split = match_shard(table, options, setting.calendar)
        (horizons,) = split.horizons(np.zeros(1, np.int64))
        series_index, structure, series_rows = (
            horizons.series_index,
            horizons.structure,
            horizons.series_rows,
        )
        classes = classes_of(
            series_index, table, series_rows, keys := setting.coupled_keys, options.axes
        )
        arrays = {"classes": classes.of_series, "patterns": classes.patterns}
        save(shard.path("structure"), {**structure_arrays(structure), **arrays})
        _save_rows(shard, horizons)
        with collecting() as warnings:
            extremes = _save_values(stored, split, horizons)
        if past is not None:
            series = hashlib.sha256(series_index.index.keys.tobytes()).hexdigest()
            path = f"{setting.group_folder}/{shard.number}-residuals-{series[:32]}"
            if known is None or known.path != path:
                levels, first = (
                    (series_index.patterns, series_index.level),
                    series_index.structure.n_aggregates,
                )
                own = SomeSeries(series_index.index.keys, *levels, first, table, series_rows)
                known = read_residuals(past, own, setting.key, shard, path)
        labels = key_texts(table.select(keys).take(classes.rows), keys)
        present = _present(structure, classes.of_series, len(classes.rows))
    statistics.outline = horizons.outline
    found = ShardClasses(classes.identities, classes.patterns, labels, *present)
    signature = split.lasting_series(0).hex()
    return Prepared(structure.n_series, signature, found, extremes, known, warnings)


def _present(structure: Structure, of_series: Integers, count: int) -> tuple[Flags, Flags]:
    grid = class_grid(structure, of_series, count)
    has_aggregates, has_bottom = np.zeros(grid[2], bool), np.zeros(grid[3], bool)
    has_aggregates[grid.of_aggregates] = has_bottom[grid.of_bottom] = True
    return has_aggregates.reshape(-1, count), has_bottom.reshape(-1, count)


def _save_rows(shard: Shard, horizons: Horizons) -> None:
    arrays = {"rows": horizons.rows[0], "shown": horizons.is_shown}
    if cells := horizons.cells:
        arrays |= {"source": cells.source, "has_rows": cells.rows >= 0}
        arrays |= {"hidden": cells.hidden, "shares": cells.shares}
        arrays |= {"series_rows": horizons.series_rows}
    save(shard.path("rows"), arrays)


def _save_values(stored: StoredShard, split: ProblemTable, horizons: Horizons) -> list[Extremes]:
    options, structure, columns, extremes = split.options, horizons.structure, Columns(split), []
    for model in range(len(options.value)):
        problems = ColumnProblems(columns, horizons, model, stored.statistics)
        bases, bounds = problems.given()
        given = bases[0], replace(bounds[0], nonnegative=is_bounded_below(options))
        try:
            prepare_bases(bases, structure.n_aggregates, options, bounds.fixed)
            extremes.append(extremes_of(structure, *given))
            if (intervals := problems.intervals(0, bases[0])) is not None:
                save(stored.shard.path(f"intervals-{model}"), {"variance": intervals})
        except SeriesFault as fault:
            raise problems.worded(fault, 0) from None
        save(stored.shard.path(f"given-{model}"), value_arrays(*given))
    return extremes
