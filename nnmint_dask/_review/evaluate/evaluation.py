"""`nnmint evaluate`: scores a finished output against actuals."""

from nnmint_dask._options import ClusterOptions, TableOptions
from nnmint_dask._publish.finished import Finished
from nnmint_dask._review.evaluate.accuracy import Scores
from nnmint_dask._review.evaluate.actual_routes import ActualsSource, no_common_series
from nnmint_dask._review.evaluate.actual_times import AssumedPeriod
from nnmint_dask._review.evaluate.base_quantiles import describe_base
from nnmint_dask._review.evaluate.quantile_scores import QuantileScorer
from nnmint_dask._review.evaluate.residuals import open_residuals
from nnmint_dask._review.evaluate.scoring import Accuracy, Breakdown, QuantileAccuracy, ScoreSums
from nnmint_dask._review.evaluate.summaries import summarise
from nnmint_dask._review.planning import plan_review
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._warnings import emitting


def evaluate_output(
    finished: Finished,
    actuals: ActualsSource,
    hierarchy: str | None,
    residuals: str | None,
    cluster: ClusterOptions,
    runner: Runner,
) -> dict[str, Accuracy]:
    """Return the accuracy of each value column."""
    plan = plan_review(finished, hierarchy, runner)
    factories = [ScoreSums] * len(plan.options.value)
    with emitting(strict=False):
        past = open_residuals(plan, residuals)
        summed, assumed = summarise(plan, factories, actuals, past, cluster, "scoring")
        return accuracies(summed, actuals, assumed, plan.options, past is not None)


def accuracies(
    summed: list[ScoreSums],
    actuals: ActualsSource,
    assumed: AssumedPeriod | None,
    options: TableOptions,
    has_residuals: bool,
) -> dict[str, Accuracy]:
    """`summed` may cover only the first few value columns."""
    scored = {}
    for model, sums in enumerate(summed):
        points, quantiles = Breakdown.of(sums.errors.named(options), Scores.of), None
        if points.overall.without_actual == points.overall.forecasts:
            raise no_common_series(actuals.path, options, assumed)
        if options.quantiles:
            quantiles = QuantileAccuracy(
                options.quantiles,
                describe_base(options, model, has_residuals),
                Breakdown.of(
                    sums.quantiles.named(options), QuantileScorer(options.quantiles).scores
                ),
            )
        scored[options.value[model]] = Accuracy(points, quantiles, bool(options.sample), assumed)
    return scored
