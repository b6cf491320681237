"""`reconcile_dataset`: files in, and a published folder out."""

from collections.abc import Sequence

from nnmint_dask._api import keywords as kw
from nnmint_dask._job.job import run_to_the_end
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._options import JOB_OPTIONS
from nnmint_dask._plan.job_spec import Job


@kw.documenting(*JOB_OPTIONS)
@kw.checking_keywords()
def reconcile_dataset(
    input: kw.PathName | Sequence[kw.PathName],
    output: kw.PathName,
    *,
    keys: kw.ColumnNames = (),
    hierarchy: kw.PathName | None = None,
    id: str = "unique_id",
    id_separator: str | None = None,
    time: str = "ds",
    value: kw.ColumnNames = ("forecast",),
    group: kw.ColumnNames = (),
    total_label: kw.TotalLabels | None = None,
    overrides: kw.PathName | None = None,
    fixed: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    whole_units: bool = False,
    period: str | None = None,
    period_label: kw.PeriodLabel = "start",
    partial: kw.Partial = "error",
    weights: kw.WeightingName = "wls_struct",
    residuals: kw.PathName | None = None,
    robust: bool = False,
    method: kw.MethodName = "nonnegative",
    clip_base: bool = False,
    level: kw.ColumnNames | int | None = None,
    proportions: kw.Proportions = "forecast",
    history: kw.PathName | None = None,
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
    where: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: kw.DecimalMark | None = None,
    date_format: str | None = None,
    overwrite: bool = False,
    keep_going: bool = False,
    format: kw.Format = "parquet",
    export: kw.PathName | None = None,
    dry_run: bool = False,
    scheduler: str | kw.DaskClient = "threads",
    workers: int | None = None,
    memory_limit: int | str | None = None,
    shard_by: str | None = None,
    timeout: float = 60.0,
) -> RunReport:
    """Reconcile the forecasts in `input`, and publish them in the folder `output`.

    This is `nnmint reconcile`. The output has every row and column of the input, and
    `<value>_reconciled`. A run that was interrupted goes on from where it was. `hierarchy`,
    `residuals`, `history` and `overrides` are paths.

    Args:
        input: A Parquet, CSV or .xlsx file, a folder of them, a pattern, a list of those, or a
            Delta or Iceberg table, on a disk or in a bucket. It has one row per series and time,
            or a column for each time.
        output: The folder for the result.
        where: {help} Comparisons on a group, or on a column without a role, hold for `residuals`
            and `history` too if they have it.
    """
    options = dict(locals())
    return run_to_the_end(Job.of(input, output, options), options)
