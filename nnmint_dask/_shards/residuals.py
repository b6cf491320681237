"""Reads the residuals of a shard or of the coupling rows, and checks those of the whole problem."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._calendar.periods import Labels, Period
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._shards.coupling_rows import CouplingRows
from nnmint_dask._shards.key_values import coded_labels
from nnmint_dask._shards.stored import Shard, load, save
from nnmint_dask._tables.layouts.misspelling import describe_near_match, near_matches
from nnmint_dask._tables.period_residuals import PeriodHistory
from nnmint_dask._tables.residuals import Coverage, ResidualStore
from nnmint_dask._weights.periods import residuals_like
from nnmint_dask._weights.variance import Residuals, warn_of_zero_residuals


class SomeSeries(NamedTuple):
    """Those of a shard or of the coupling rows, aggregates first."""

    identities: Hashes
    patterns: Sequence[int]  # the keys that each level sets
    level: Integers
    n_aggregates: int
    table: pa.Table
    rows: Integers  # one of each in `table`


@dataclass(frozen=True)
class ResidualNotes:
    """What the client learns of the residuals in the scratch file `path`."""

    path: str
    coverage: Coverage
    counts: Integers  # by model, as is the next
    squares: Floats
    periods: list[Labels]  # where forecasts have periods
    # Values of the key that only the forecasts have, with their series, and only the residuals.
    lacking: pa.Table
    unused: pa.Array


def read_residuals(
    past: RoutedRows, series: SomeSeries, key: str, shard: Shard, path: str
) -> ResidualNotes:
    identities, patterns, level, n_aggregates, table, rows = series
    options = shard.options
    store = ResidualStore(map(shard.ids.added, past.batches()), options, len(rows))
    counts, squares, histories, coverage = store.of_shard(
        identities, level, n_aggregates, table, rows
    )
    coverage.levels = {patterns[k]: own for k, own in coverage.levels.items()}
    arrays = {f"history-{model}": values for model, (_, values) in enumerate(histories)}
    save(path, {"counts": counts, "squares": squares, **arrays})

    codes, labels, kept = coded_labels(table, key, options.axes)
    sizes = np.bincount(codes[rows], minlength=kept.max(initial=0) + 1)[kept]
    own = pa.table({"value": labels, "series": sizes}).filter(sizes > 0)
    given = store.key_values(key).cast(pa.large_string()).drop_null()
    lacking = own.filter(pc.invert(pc.is_in(own["value"], given)))
    unused = given.filter(pc.invert(pc.is_in(given, own["value"].combine_chunks())))
    sums = counts.sum(axis=1), squares.sum(axis=1)
    return ResidualNotes(path, coverage, *sums, [own for own, _ in histories], lacking, unused)


def check_residuals(
    notes: Collection[ResidualNotes], key: str, group: str, options: TableOptions
) -> None:
    """Warn, or raise a `SeriesFault` that names no series."""
    coverage = Coverage()
    for own in notes:
        coverage.add(own.coverage)
    # A value that is written in another way may have gone to another shard.
    lacking = pa.concat_tables(own.lacking for own in notes)
    ours = pa.table({key: lacking["value"]})
    theirs = pa.table({key: pa.concat_arrays([own.unused for own in notes])})
    rows, matches = near_matches(ours, theirs, [key])
    if (count := int(lacking["series"].to_numpy()[rows].sum())) > coverage.near[0]:
        example = describe_near_match(ours, rows[0], theirs, matches[0], [key], "residuals")
        coverage.near = count, example
    coverage.check(options)
    for model, value in enumerate(options.value):
        counts = np.array([own.counts[model] for own in notes])
        squares = np.array([own.squares[model] for own in notes])
        warn_of_zero_residuals(
            Residuals(counts, squares), f"'{value}'" + f" in {group}" * bool(group)
        )


class StoredResiduals(NamedTuple):
    """Those of one value column in a scratch file. The last three are for problems with periods."""

    path: str
    model: int
    options: TableOptions
    axes: Axes  # of their table
    likes: Sequence[Period] = ()  # one of each kind that the problem forecasts
    periods: Labels | None = None  # in which any series of the problem has a residual
    places: Integers | None = None  # of those in the file, or -1

    def sums(self, has_rows: Flags, kind: int | None = None, rank: float = 0) -> Residuals:
        """With periods, return those for a `kind`, from the source of this `rank`."""
        if kind is not None:
            return residuals_like(self.likes[kind], self.history(), has_rows, rank)
        arrays = load(self.path)
        return Residuals(arrays["counts"][self.model], arrays["squares"][self.model])

    def history(self) -> PeriodHistory:
        assert self.periods is not None
        values, places = load(self.path)[f"history-{self.model}"], np.asarray(self.places)

        def columns(numbers: Integers) -> Floats:
            found, taken = places[numbers], np.full((len(values), len(numbers)), np.nan)
            taken[:, found >= 0] = values[:, found[found >= 0]]
            return taken

        return PeriodHistory(self.periods, np.arange(len(places)), columns, self.options, self.axes)


def stored_residuals(
    notes: Mapping[int, ResidualNotes], model: int, rows: CouplingRows, axes: Axes
) -> dict[int, StoredResiduals]:
    stored = {k: StoredResiduals(own.path, model, rows.options, axes) for k, own in notes.items()}
    if not (overlap := rows.overlap):
        return stored
    likes = [next(p for p in overlap.periods if p.kind == kind) for kind in overlap.kinds]
    labels = {k: own.periods[model] for k, own in notes.items()}
    pairs = sorted({pair for own in labels.values() for pair in _pairs(own)}, key=str)
    zone = next((own.zone for own in labels.values() if own.zone), None)
    periods = Labels([time for time, _ in pairs], [kind for _, kind in pairs], zone)
    for k, own in labels.items():
        place = {pair: number for number, pair in enumerate(_pairs(own))}
        places = np.array([place.get(pair, -1) for pair in pairs], np.int64)
        stored[k] = stored[k]._replace(likes=likes, periods=periods, places=places)
    return stored


def _pairs(labels: Labels) -> list[tuple[str, str | None]]:
    return list(zip(labels.times, labels.kinds, strict=True))
