"""Tasks that name the series of a fault, for which they read a shard's labels again."""

import numpy as np
import pyarrow as pa

from nnmint_dask._errors import NnmintError, SeriesFault, counted
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._shards.coupling_rows import describe_in_problem
from nnmint_dask._shards.stored import Shard, ShardFault, StoredShard
from nnmint_dask._tables.axes import describe_series, series_identities
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.layouts.misspelling import respelling
from nnmint_dask._tables.match import varying_remedy
from nnmint_dask._tables.match_shard import key_patterns


def word_fault(
    shard: Shard, rows: RoutedRows, passed: ShardFault, where: str, by_series: bool
) -> NnmintError:
    """With `by_series`, the fault's series have no axis of time."""
    stored, table, options = StoredShard(shard).rows, rows.read(), shard.options
    if by_series and options.period:
        own = stored["series_rows"]
        return passed.fault.worded(where, lambda i: describe_series(table, own[i], options.axes))
    own = stored["rows"]
    return passed.fault.worded(where, lambda i: describe_in_problem(table, own[i], options))


def name_varying_series(options: TableOptions, *problems: tuple[str, RoutedRows]) -> NnmintError:
    """Say how one shard differs between two problems, which have these names."""
    axes = options.axes

    def series_of(rows: RoutedRows) -> pa.Table:
        table = rows.read().select(axes.series)
        if options.period:  # only the bottom series must agree
            table = table.filter(key_patterns(table, axes) == (1 << len(axes.series)) - 1)
        return table

    pair = [(name, series_of(rows)) for name, rows in problems]
    for (having, one), (lacking, other) in (pair, pair[::-1]):
        hashes = series_identities(one, axes)
        lost = np.flatnonzero(Index.of(series_identities(other, axes)).find(hashes) < 0)
        if len(lost := lost[np.unique(Index().add(hashes[lost]), return_index=True)[1]]):
            what = f"of {having} {'has' if len(lost) == 1 else 'have'} no row"
            what = f"{counted(len(lost), 'series', 'series')}, or more, {what}"
            both, others = pa.concat_tables([one, other]), len(one) + np.arange(len(other))
            remedy = respelling(both, axes.series, lost, others) or varying_remedy()
            fault = SeriesFault(what, remedy, lost)
            return fault.worded(lacking, lambda row: describe_series(one, row, axes))  # noqa: B023
    raise AssertionError("The shard's signatures differ, but its series do not.")
