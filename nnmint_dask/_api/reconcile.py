"""`reconcile`: a table in, and the same kind of table out."""

from typing import Any, TypeVar

from nnmint_dask._api.keywords import (
    Childless,
    ColumnNames,
    DecimalMark,
    Dependence,
    MethodName,
    Missing,
    Partial,
    PeriodLabel,
    Probabilities,
    Proportions,
    QuantileColumns,
    SolverName,
    Start,
    TotalLabels,
    WeightingName,
    checking_keywords,
)
from nnmint_dask._job.frames.in_memory import reconcile_frame
from nnmint_dask._options import ClusterOptions, ReadOptions, TableOptions, option_names
from nnmint_dask._warnings import emitting

Frame = TypeVar("Frame")

_NO_CLUSTER = (
    "reconcile works where the table is. "
    "To use a cluster, pass a Dask table or call reconcile_dataset."
)


@checking_keywords(remedies=dict.fromkeys(option_names(ClusterOptions), _NO_CLUSTER))
def reconcile(
    frame: Frame,
    *,
    keys: ColumnNames = (),
    hierarchy: Any = None,
    id: str = "unique_id",
    id_separator: str | None = None,
    time: str = "ds",
    value: ColumnNames = ("forecast",),
    group: ColumnNames = (),
    total_label: TotalLabels | None = None,
    fixed: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    whole_units: bool = False,
    period: str | None = None,
    period_label: PeriodLabel = "start",
    partial: Partial = "error",
    weights: WeightingName = "wls_struct",
    residuals: Any = None,
    method: MethodName = "nonnegative",
    clip_base: bool = False,
    level: ColumnNames | int | None = None,
    proportions: Proportions = "forecast",
    history: Any = None,
    quantiles: Probabilities = (),
    base_quantiles: QuantileColumns = "auto",
    sample: str | None = None,
    dependence: Dependence | None = None,
    draws: int = 200,
    seed: int = 0,
    keep_draws: bool = False,
    missing: Missing = "error",
    childless: Childless = "error",
    allow_varying: bool = False,
    strict: bool = False,
    solver: SolverName = "bpv",
    start: Start = "unconstrained",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
    date_format: str | None = None,
) -> Frame:
    """Return a pandas, Polars, Arrow or Dask table with `<value>_reconciled` added.

    A table in memory keeps its row order and index. A Polars LazyFrame is collected. A Dask table
    stays lazy and is shuffled by group and time, so its rows change their order, and the errors
    and warnings about its data come when it is computed.

    Args:
        frame: The base forecasts, one row per series and time. A table in memory may instead have a
            column for each time or, with ids, for each series. Each gets `<column>_reconciled`.
        keys: The columns that name a series. A row is null in the keys that it sums over.
        hierarchy: In place of `keys`: a `parent`, `child` list or hierarchicalforecast's `S_df`, as
            a table or a path. Or a dict of each series' children, or of its parents.
        id: The id column that goes with `hierarchy` or `id_separator`.
        id_separator: In place of `keys`: what separates the levels within an id, as "/" does in
            "North/007/milk". A part that is absent or "*" is summed over.
        time: The time column.
        value: The columns of base forecasts, one per model. Each is reconciled on its own.
        group: Columns that split the data into independent hierarchies.
        total_label: A key value, such as "Total", or a list of them, to read as null.
        fixed: A column that is true, or 1, for forecasts that must come out unchanged.
        lower: A column with the least that each reconciled forecast may be. Null means 0. It may be
            negative.
        upper: A column with the most that each may be. Null means no limit.
        whole_units: Add `<value>_units`: whole numbers that add up, and stay close to the
            reconciled forecasts.
        period: The column with each row's length: "hour", "day", "week", "month", "quarter",
            "year", or a number of them, such as "4 weeks". Rows that overlap in time then add up
            too. One series needs neither `keys` nor `hierarchy`.
        period_label: Whether the time is a period's first day ("start") or its last ("end").
        partial: Whether a period that shorter rows cover only in part is an "error", or the rest
            of it gets its share by duration ("prorate").
        weights: The error covariance. "ols" weighs all series alike, and "wls_struct" by the number
            of bottom series summed. "wls_var" (variances), "mint_shrink" (a shrunk covariance) and
            "mint_cov" (the sample covariance) are estimated from `residuals`. "wls_forecast" takes
            each base forecast's size, so that series move in proportion to it.
        residuals: One-step errors, as a table or a path. They have the columns that name a series
            and a time, and `residual` or `<value>_residual`.
        method: "nonnegative" is the optimum without negative forecasts. The baselines are
            "unconstrained" (plain MinT), "clip" (the same, with negative bottom forecasts set to 0
            and summed up), "bottom-up" and "top-down".
        clip_base: Set negative base forecasts to 0 first.
        level: The keys of the level that "top-down" keeps or, with `hierarchy`, its depth. None is
            the total.
        proportions: How "top-down" splits: by the shares of the base forecasts ("forecast"), the
            mean of the shares in `history` ("average"), or the shares of its sums ("totals").
        history: Past actuals of the bottom series in a column `y`, as a table or a path.
        quantiles: Probabilities, such as [0.1, 0.5, 0.9]. Each adds a column such as
            `<value>_reconciled_q10`, with that quantile of the reconciled draws.
        base_quantiles: The base forecasts' own quantiles, from which draws are made: each column
            with its probability, "none", or "auto" for the names that common libraries give them.
            Without any, draws are made from `residuals`.
        sample: A column that tells draws apart, if the rows are draws already.
        dependence: How series move together: as the draws are "given", by the ranks of the
            "residuals", or by one factor that is fitted to the "hierarchy". None means "given" for
            a `sample`, else "residuals" if there are any, else "hierarchy".
        draws: How many draws to make of each problem. Residuals alone give one for each period.
        seed: Another seed gives other draws.
        keep_draws: Add `<value>_draws`, with each row's reconciled draws as a list. Dask's
            `to_parquet` cannot infer that type, and needs a whole Arrow `schema`.
        missing: Whether a bottom series without a forecast is an "error", or gets "zero".
        childless: Whether an aggregate with nothing beneath it is an "error", becomes a bottom
            series ("leaf"), or gets "zero".
        allow_varying: Accept series that are in only some horizons of their group.
        strict: Raise `InputError` in place of any `NnmintWarning`.
        solver: Block principal pivoting ("bpv"), projected conjugate gradients ("pcg") or scaled
            gradient projection ("sgp").
        start: Whether "pcg" and "sgp" start from the "unconstrained" or the "base" forecasts.
        tolerance: The largest relative error accepted. None takes the solver's default.
        max_iterations: Raise `ConvergenceError` after this many. None takes the solver's default.
        sheet: The sheet to read, of a workbook that has several.
        encoding: The encoding of CSV files, such as "cp1252". This and the next three are detected
            where a file leaves no doubt.
        delimiter: The character between the cells of CSV files.
        decimal: The decimal mark of CSV files, "." or ",".
        date_format: How CSV files write times: "%d/%m/%Y" or the like, "excel", "integer" or
            "text".
    """
    given = dict(locals())
    options, reading = TableOptions.take(given), ReadOptions.take(given)
    with emitting(options.strict):
        return reconcile_frame(frame, options, reading)
