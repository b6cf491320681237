"""`nnmint evaluate`: scores a finished output against actuals."""

from nnmint_dask._options import ClusterOptions, TableOptions
from nnmint_dask._publish.finished import Finished
from nnmint_dask._review.evaluate.accuracy import Accuracy, ErrorSums
from nnmint_dask._review.evaluate.actuals import ActualsSource, no_common_series
from nnmint_dask._review.evaluate.summaries import summarise
from nnmint_dask._review.planning import plan_review
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._warnings import emitting


def evaluate_output(
    finished: Finished,
    actuals: ActualsSource,
    hierarchy: str | None,
    cluster: ClusterOptions,
    runner: Runner,
) -> dict[str, Accuracy]:
    """Return the accuracy of each value column."""
    plan = plan_review(finished, hierarchy, runner)
    factories = [ErrorSums] * len(finished.options.value)
    with emitting(strict=False):
        errors = summarise(plan, factories, actuals, cluster, "scoring")
        return accuracies(errors, actuals, finished.options)


def accuracies(
    errors: list[ErrorSums], actuals: ActualsSource, options: TableOptions
) -> dict[str, Accuracy]:
    scored = [Accuracy.of(sums) for sums in errors]
    if scored[0].overall.without_actual == scored[0].overall.forecasts:
        raise no_common_series(actuals.path, options)
    return dict(zip(options.value, scored, strict=False))  # a report may cover the first few
