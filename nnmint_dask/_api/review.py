"""`verify`, `evaluate`, `report` and `compare`, which run what the commands of those names do."""

from collections.abc import Sequence
from typing import Any

from nnmint_dask._api import keywords as kw
from nnmint_dask._options import ClusterOptions, InputOptions, TableOptions
from nnmint_dask._review.compare.advice import Comparison
from nnmint_dask._review.compare.comparison import compare_methods
from nnmint_dask._review.evaluate.evaluation import evaluate_output
from nnmint_dask._review.evaluate.score_tables import Evaluation
from nnmint_dask._review.options import NOT_COMPARED, ActualsOptions, MovedOptions
from nnmint_dask._review.verify.verification import Verification, verify_output
from nnmint_dask._runtime.runner import open_runner
from nnmint_dask._warnings import emitting


@kw.taking(MovedOptions, ClusterOptions, without=["residuals"])
def verify(output: kw.PathName, **options: Any) -> Verification:
    """Check an output's files against its manifest, and its forecasts for what the run guarantees.

    This is `nnmint verify`. An `InputError` names what is wrong, if anything is.

    Args:
        output: The folder that `reconcile_dataset` or `aggregate` wrote.
    """
    return verify_output(locals() | options, open_runner)


@kw.taking(ActualsOptions, MovedOptions, ClusterOptions)
def evaluate(output: kw.PathName, actuals: kw.PathName, **options: Any) -> Evaluation:
    """Score an output's base and reconciled forecasts against actuals, by level and by horizon.

    This is `nnmint evaluate`. Of the result's `values["forecast"]`, `points.overall.rmse` is the
    RMSE of both, and `quantiles.scores.by_level["total"].coverage["80%"]` an interval's coverage.

    Args:
        output: The folder that `reconcile_dataset` wrote.
    """
    return evaluate_output(locals() | options, open_runner)


@kw.taking(ActualsOptions, MovedOptions, ClusterOptions)
def report(
    output: kw.PathName, to: kw.PathName, *, actuals: kw.PathName | None = None, **options: Any
) -> Evaluation:
    """Write a page that shows what reconciliation changed and, with `actuals`, its accuracy.

    This is `nnmint report`. It returns the scores on the page, which are none without `actuals`.

    Args:
        output: The folder that `reconcile_dataset` wrote.
        to: The HTML file to write.
    """
    options = locals() | options
    from nnmint_dask._review.report.reporting import write_report  # matplotlib is slow to import

    with emitting(strict=False):  # the page shows the warnings too
        return write_report(options, open_runner)


@kw.taking(TableOptions, ActualsOptions, InputOptions, ClusterOptions, without=NOT_COMPARED)
def compare(
    input: kw.PathName | Sequence[kw.PathName], actuals: kw.PathName, **options: Any
) -> Comparison:
    """Rank every weighting and baseline on past forecasts, by RMSE relative to the base's.

    This is `nnmint compare`, and writes no forecasts. The best is the result's
    `rankings["forecast"].standings[0].candidate`, whose fields are keywords of `reconcile`.

    Args:
        input: The past forecasts, as `reconcile_dataset` takes them.
        quantiles: Probabilities, such as [0.1, 0.5, 0.9], to rank by their pinball loss instead.
            Each candidate then uses `match_point`, and the default is tried without it too.
    """
    return compare_methods(locals() | options, open_runner)
