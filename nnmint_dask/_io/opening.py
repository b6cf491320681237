"""Opens a path or a table that the user gave, as the right kind of `Source`."""

from typing import Any

from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._io.file_source import FileSource
from nnmint_dask._io.frames import is_path
from nnmint_dask._io.source import Source
from nnmint_dask._io.table_source import TableSource
from nnmint_dask._options import ReadOptions, TableOptions
from nnmint_dask._storage import storage
from nnmint_dask._tables.columns import ACTUAL, companion_options, residual_columns
from nnmint_dask._tables.history import HistoryStore, history_columns
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.reconcile import Companions
from nnmint_dask._tables.residuals import ResidualStore


def open_source(given: Any, role: str, csv: ReadOptions) -> Source:
    """`role` is what messages call it, such as "the residuals"."""
    if is_path(given):
        return FileSource(storage.resolve(given), role, csv)
    return TableSource(given, role)


def known_columns(options: TableOptions) -> KnownColumns:
    """Return the columns that forecasts, residuals or actuals may have."""
    others = ("residual", ACTUAL, *(f"{value}_residual" for value in options.value))
    named, limits = set(options.columns), options.limit_columns.values()
    quantiles = (name for value in options.value for name in options.base_quantile_columns(value))
    return KnownColumns(
        text=(
            *options.axes.series,
            *options.axes.group,
            *options.axes.sample,
            *options.axes.period,
        ),
        time=options.time,
        numbers=(
            *options.value,
            *quantiles,
            *limits,
            *(name for name in others if name not in named),
        ),
        keeps_offsets=bool(options.period),
        more_numbers=options.found_quantiles,
        switches=(options.fixed,) if options.fixed else (),
    )


def load_residuals(given: Any, options: TableOptions, csv: ReadOptions) -> ResidualStore | None:
    if given is None:
        return None
    with open_source(given, "the residuals", csv).open_locally(known_columns(options)) as dataset:
        narrowed = companion_options(dataset.schema, options, dataset.root)
        used = residual_columns(dataset.schema, narrowed, dataset.root)
        return ResidualStore(dataset.batches(sum(used, narrowed.axes.row)), options)


def load_history(given: Any, options: TableOptions, csv: ReadOptions) -> HistoryStore | None:
    if given is None:
        return None
    with open_source(given, "the history", csv).open_locally(known_columns(options)) as dataset:
        names = history_columns(dataset.schema, options, dataset.root)
        return HistoryStore(dataset.batches(names), options)


def load_hierarchy(given: Any, options: TableOptions, csv: ReadOptions) -> IdHierarchy | None:
    if given is None:
        return None
    return open_source(given, "the hierarchy", csv).read_hierarchy(options.id)


def companions_of(
    hierarchy: IdHierarchy | None,
    residuals: ResidualStore | None,
    history: HistoryStore | None = None,
) -> Companions:
    return Companions(
        hierarchy=None if hierarchy is None else lambda: hierarchy,
        residuals=None if residuals is None else lambda: residuals,
        history=None if history is None else lambda: history,
    )
