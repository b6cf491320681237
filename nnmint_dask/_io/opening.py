"""Opens a path or a table that the user gave, as the right kind of `Source`."""

import os
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from nnmint_dask._errors import needing
from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._io.files.kinds import is_spreadsheet, is_workbook
from nnmint_dask._io.files.source import FileSource
from nnmint_dask._io.lakehouse.delta import is_delta_table, open_delta
from nnmint_dask._io.lakehouse.iceberg_metadata import metadata_file
from nnmint_dask._io.source import Source
from nnmint_dask._io.where import EVERY_ROW, Where
from nnmint_dask._options import CSV_OPTIONS, InputOptions, ReadOptions, TableOptions
from nnmint_dask._storage import storage
from nnmint_dask._tables.columns import ACTUAL
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.reconcile import store_type
from nnmint_dask._tables.side_table import SideTable

Sources = dict[str, Source]  # by role: "input", or the option that names a side input


def open_source(given: Any, role: str, reading: ReadOptions, where: Where = EVERY_ROW) -> Source:
    """`given` is a path, a tuple of them or a table. `role` names it, as in "the residuals"."""
    if not isinstance(given, str | os.PathLike | tuple):
        from nnmint_dask._io.table_source import TableSource  # files need no narwhals

        return TableSource(given, role, reading.date_format)
    paths = resolve_paths(given)
    if len(paths) == 1 and is_delta_table(paths[0]):
        return open_delta(paths[0], where)
    if len(paths) == 1 and (metadata := metadata_file(paths[0])):
        with needing("iceberg", f"The Iceberg table {paths[0]}"):
            from nnmint_dask._io.lakehouse.iceberg import open_iceberg

        return open_iceberg(metadata, where)
    return FileSource(paths, role, reading, where)


def resolve_paths(given: Any) -> tuple[str, ...]:
    """Return one path, or a list of them, as absolute ones."""
    several = given if isinstance(given, list | tuple) and given else [given]
    return tuple(dict.fromkeys(map(storage.resolve, several)))


def open_sources(
    paths: Mapping[str, Any], reading: InputOptions, own: Collection[str] = ()
) -> Sources:
    """Open a run's data sets, by role.

    `where` holds for the residuals and the history too, but for the input's `own` columns.
    """
    where = Where(reading.comparisons)
    wheres = {"input": where, "hierarchy": EVERY_ROW, "overrides": EVERY_ROW}
    return {
        role: open_source(
            path, f"the {role}", reading, wheres.get(role, where.for_side_inputs(own))
        )
        for role, path in paths.items()
    }


def unused_read_options(paths: Iterable[str]) -> dict[str, str]:
    """Return the options that reading these files does not use, each with the reason."""
    paths, unused = list(paths), dict[str, str]()
    if not any(map(is_spreadsheet, paths)):
        unused |= dict.fromkeys(CSV_OPTIONS, "where no CSV file is read")
    if not any(map(is_workbook, paths)):
        unused["sheet"] = "where no workbook is read"
    return unused


def known_columns(options: TableOptions, role: str = "input") -> KnownColumns:
    """Return the columns that forecasts, residuals or actuals may have."""
    cells = {"input": options.value[0], "residuals": "residual"}.get(role, ACTUAL)
    others = ("residual", ACTUAL, *(f"{value}_residual" for value in options.value))
    named, bounds = set(options.columns), options.bound_columns.values()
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
            *bounds,
            *(name for name in others if name not in named),
        ),
        keys=options.keys,
        cells=cells if len(options.value) == 1 or cells == ACTUAL else None,
        keeps_offsets=bool(options.period),
        more_numbers=options.found_quantiles,
        switches=(options.fixed,) if options.fixed else (),
    )


def load_past(given: Any, options: TableOptions, reading: ReadOptions) -> SideTable | None:
    """Read the residuals or the history, whichever the options use."""
    if given is None:
        return None
    kind = store_type(options)
    source = open_source(given, f"the {kind.role}", reading)
    with source.open_locally(known_columns(options, kind.role)) as dataset:
        names = kind.columns_in(dataset.schema, options, dataset.root)
        return kind(dataset.batches(names), options)


def load_hierarchy(given: Any, options: TableOptions, reading: ReadOptions) -> IdHierarchy | None:
    if given is None:
        return None
    return open_source(given, "the hierarchy", reading).read_hierarchy(options.id)
