"""`reconcile`: a table in, and the same kind of table out."""

from typing import Any, TypeVar

from nnmint_dask._errors import OptionError
from nnmint_dask._job.in_memory import reconcile_frame
from nnmint_dask._options import (
    ClusterOptions,
    CsvOptions,
    TableOptions,
    option_names,
    reject_unknown,
    takes_options,
)
from nnmint_dask._warnings import emitting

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
        return reconcile_frame(frame, given, csv)
