"""`reconcile`: a table in, and the same kind of table out."""

from dataclasses import replace
from typing import Any, TypeVar

import narwhals as nw

from nnmint_dask._errors import OptionError
from nnmint_dask._io.companions import companions_of, load_hierarchy, load_residuals
from nnmint_dask._io.frames import forecast_table, is_dask, is_path, wrapped
from nnmint_dask._options import (
    ClusterOptions,
    CsvOptions,
    TableOptions,
    option_names,
    reject_unknown,
    takes_options,
)
from nnmint_dask._tables.checks import check_whole_input, require_rows
from nnmint_dask._tables.reconcile import Caches, reconcile_table
from nnmint_dask._warnings import emitting, pass_on

Frame = TypeVar("Frame")


@takes_options(TableOptions, CsvOptions)
def reconcile(frame: Frame, **options: Any) -> Frame:
    """Return a pandas, Polars, Arrow or Dask table with `<value>_reconciled` added.

    The options are those of `nnmint reconcile`. `residuals` and `hierarchy` are tables of any of
    these kinds, or paths. A table in memory keeps its row order and index. A Polars LazyFrame is
    collected. A Dask table stays lazy and is shuffled by group and time, so its rows change their
    order, and the faults and warnings of its data come when it is computed.
    """
    for name in sorted(set(options) & set(option_names(ClusterOptions))):
        raise OptionError(
            f"reconcile has no option '{name}': it works where the table is. "
            "To use a cluster, pass a Dask table or call reconcile_dataset.",
            name,
        )
    reject_unknown(options, TableOptions, CsvOptions)
    given, csv = TableOptions.take(options), CsvOptions.take(options)
    with emitting(given.strict):
        return _reconcile(frame, given, csv)


def _reconcile(frame: Any, given: TableOptions, csv: CsvOptions) -> Any:
    given.warn_of_unused_options()
    hierarchy, residuals = given.hierarchy, given.residuals if given.needs_residuals else None
    if not is_path(hierarchy) and not is_path(residuals):
        csv.warn_of_no_csv()
    # Tasks get the options, and must not drag whole tables along with them.
    settings = replace(
        given,
        hierarchy=None if hierarchy is None else "hierarchy",
        residuals=None if residuals is None else "residuals",
    )
    if is_dask(frame):
        from nnmint_dask._job.dask_frames import reconcile_lazily  # slow to import

        return reconcile_lazily(frame, settings, csv, hierarchy, residuals)

    found = wrapped(frame, "the table")
    eager = found.collect() if isinstance(found, nw.LazyFrame) else found
    table = forecast_table(eager, settings)
    require_rows(table.num_rows)
    companions = companions_of(
        load_hierarchy(hierarchy, settings, csv), load_residuals(residuals, settings, csv)
    )
    solved = reconcile_table(table, settings, companions, Caches())
    check_whole_input(solved.tally.outline, settings)
    pass_on(solved.tally.warnings)
    added = [
        nw.new_series(name, values, backend=eager.implementation)
        for name, values in zip(settings.reconciled_columns, solved.columns, strict=True)
    ]
    # Without the clone, pandas 2 would carry later edits of the result over to the input.
    result = eager.clone().with_columns(added)
    return (result.lazy() if isinstance(found, nw.LazyFrame) else result).to_native()
