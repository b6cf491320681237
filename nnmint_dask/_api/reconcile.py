"""`reconcile`: a table in, and the same kind of table out."""

from typing import Any, TypeVar

from nnmint_dask._api import keywords as kw
from nnmint_dask._job.frames.in_memory import reconcile_frame
from nnmint_dask._options import ClusterOptions, ReadOptions, TableOptions, option_names
from nnmint_dask._warnings import emitting

Frame = TypeVar("Frame")

_NO_CLUSTER = (
    "reconcile works where the table is. "
    "To use a cluster, pass a Dask table or call reconcile_dataset."
)


@kw.documenting(TableOptions, ReadOptions)
@kw.checking_keywords(remedies=dict.fromkeys(option_names(ClusterOptions), _NO_CLUSTER))
def reconcile(
    frame: Frame,
    *,
    keys: kw.ColumnNames = (),
    hierarchy: Any = None,
    id: str = "unique_id",
    id_separator: str | None = None,
    time: str = "ds",
    value: kw.ColumnNames = ("forecast",),
    group: kw.ColumnNames = (),
    total_label: kw.TotalLabels | None = None,
    overrides: Any = None,
    fixed: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    whole_units: bool = False,
    period: str | None = None,
    period_label: kw.PeriodLabel = "start",
    partial: kw.Partial = "error",
    weights: kw.WeightingName = "wls_struct",
    residuals: Any = None,
    robust: bool = False,
    method: kw.MethodName = "nonnegative",
    clip_base: bool = False,
    level: kw.ColumnNames | int | None = None,
    proportions: kw.Proportions = "forecast",
    history: Any = None,
    quantiles: kw.Probabilities = (),
    base_quantiles: kw.QuantileColumns = "auto",
    sample: str | None = None,
    dependence: kw.Dependence | None = None,
    match_point: bool = False,
    draws: int = 200,
    seed: int = 0,
    keep_draws: bool = False,
    missing: kw.Missing = "error",
    childless: kw.Childless = "error",
    allow_varying: bool = False,
    strict: bool = False,
    solver: kw.SolverName = "bpv",
    start: kw.Start = "unconstrained",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: kw.DecimalMark | None = None,
    date_format: str | None = None,
) -> Frame:
    """Return a pandas, Polars, Arrow or Dask table with `<value>_reconciled` added.

    A table in memory keeps its row order and index. A Polars LazyFrame is collected. A Dask table
    stays lazy and is shuffled by group and time, so its rows change their order, and the errors
    and warnings about its data come when it is computed.

    Args:
        frame: The base forecasts, one row per series and time. A table in memory may instead have a
            column for each time or, with ids, for each series. Each gets `<column>_reconciled`.
        hierarchy: {help} It is a table or a path. Or a dict of each series' children, or of its
            parents.
        residuals: {help} They are a table or a path.
        history: {help} They are a table or a path.
        overrides: {help} They are a table or a path.
        keep_draws: {help} Dask's `to_parquet` cannot infer that type, and needs a whole Arrow
            `schema`.
    """
    given = dict(locals())
    options, reading = TableOptions.take(given), ReadOptions.take(given)
    with emitting(options.strict):
        return reconcile_frame(frame, options, reading)
