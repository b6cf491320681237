"""`nnmint evaluate`: scores a finished output against actuals."""

from nnmint_dask._options import ClusterOptions, TableOptions
from nnmint_dask._publish.finished import Finished
from nnmint_dask._review.evaluate.accuracy import Accuracy, error_terms
from nnmint_dask._review.evaluate.actuals import (
    Actuals,
    ActualsSource,
    no_common_series,
    route_actuals,
    summed_actuals,
)
from nnmint_dask._review.evaluate.scratch import scratch_folder
from nnmint_dask._review.evaluate.sums import Totals
from nnmint_dask._review.guarantees import sound_blocks
from nnmint_dask._review.planning import divide, find_hierarchy
from nnmint_dask._review.reading import Share
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._warnings import RunWarning, collecting, emitting, pass_on


def evaluate_output(
    finished: Finished,
    actuals: ActualsSource,
    hierarchy: str | None,
    cluster: ClusterOptions,
    runner: Runner,
) -> dict[str, Accuracy]:
    """Return the accuracy of each value column."""
    division = divide(finished, find_hierarchy(finished, hierarchy), runner)
    errors, found = [Totals() for _ in finished.options.value], list[RunWarning]()

    def arrived(_: int, result: tuple[list[Totals], list[RunWarning]]) -> None:
        for totals, own in zip(errors, result[0], strict=True):
            totals.add(own)
        found.extend(result[1])

    with emitting(strict=False):
        with scratch_folder(finished.root, actuals.scratch, cluster, runner) as scratch:
            pairs = zip(division.shares, route_actuals(actuals, division, scratch), strict=True)
            tasks = [Task(_score_share, (share, own), share.memory) for share, own in pairs]
            runner.run("scoring", tasks, arrived)
        pass_on(found)
        return accuracies(errors, actuals, finished.options)


def accuracies(
    errors: list[Totals], actuals: ActualsSource, options: TableOptions
) -> dict[str, Accuracy]:
    scored = [Accuracy.of(totals) for totals in errors]
    if scored[0].overall.without_actual == scored[0].overall.forecasts:
        raise no_common_series(actuals.path, options)
    return dict(zip(options.value, scored, strict=False))  # a report may cover the first few


def _score_share(share: Share, actuals: Actuals) -> tuple[list[Totals], list[RunWarning]]:
    blocks, errors = sound_blocks(share), [Totals() for _ in share.options.value]
    with collecting() as found:
        by_row = actuals.by_row(blocks)
    for block in blocks:
        actual = summed_actuals(block, by_row)
        for model, totals in enumerate(errors):
            totals.record(block, error_terms(block.base(model), block.reconciled(model), actual))
    return errors, found
