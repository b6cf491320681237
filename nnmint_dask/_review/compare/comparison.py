"""Runs the comparison, from the input to a ranking of each value column."""

from dataclasses import dataclass

from nnmint_dask._io.opening import Sources, resolve_paths
from nnmint_dask._job.execution import Execution, check_all_parts
from nnmint_dask._options import ClusterOptions, GroupOutputOptions, InputOptions, TableOptions
from nnmint_dask._plan.job_spec import Job, with_absolute_paths
from nnmint_dask._publish.staging import Receipt
from nnmint_dask._review.compare.candidates import DEFAULT, Candidate, Contest, LeftOut
from nnmint_dask._review.compare.planning import Trials, plan_trials
from nnmint_dask._review.compare.ranking import Ranking, rank, scores_of
from nnmint_dask._review.compare.trial import Outcome, Trial
from nnmint_dask._review.evaluate.actual_routes import ActualsSource, no_common_series
from nnmint_dask._review.evaluate.actual_times import AssumedPeriod
from nnmint_dask._review.evaluate.scratch import scratch_folder
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._warnings import emitting, pass_on


@dataclass(frozen=True)
class Compared:
    rankings: dict[str, Ranking]  # by value column
    left_out: LeftOut
    assumed: AssumedPeriod | None
    sources: Sources


def compare_methods(
    inputs: tuple[str, ...],
    given: TableOptions,
    reading: InputOptions,
    actuals: ActualsSource,
    cluster: ClusterOptions,
    runner: Runner,
) -> Compared:
    """`given` has the default method, and every input that any candidate may use."""
    options = TableOptions.take(with_absolute_paths(vars(given)))
    contest = Contest(options)
    job = Job(resolve_paths(inputs), "", options, reading, GroupOutputOptions())
    sources = job.open_sources()
    with emitting(strict=False), scratch_folder(None, actuals.scratch, cluster, runner) as scratch:
        contest.running[DEFAULT].warn_of_unused_options()
        trials = plan_trials(job, sources, contest, actuals, runner, scratch)
        outcomes, rankings = _run(trials, contest, runner, scratch), {}
        for model, column in enumerate(options.value):
            own = {candidate: outcomes[candidate][model] for candidate in contest.running}
            counts = scores_of(next(iter(own.values())), options).overall
            if counts.without_actual == counts.forecasts:
                raise no_common_series(actuals.path, options, trials.assumed)
            rankings[column] = rank(column, own, options)
    return Compared(rankings, contest.left_out, trials.assumed, sources)


def _run(
    trials: Trials, contest: Contest, runner: Runner, scratch: str
) -> dict[Candidate, list[Outcome]]:
    """A candidate that fails in one part is left out altogether, as its run would fail."""
    outcomes = {c: [Outcome() for _ in own.value] for c, own in contest.running.items()}
    execution = Execution({}, [], 0)

    def arrived(number: int, trial: Trial) -> None:
        part = trials.plan.parts[number].fingerprint
        execution.receipts[part] = Receipt(part, [], trial.signature, trial.tally)
        pass_on(trial.warnings)
        for candidate, error in trial.left_out.items():
            contest.leave_out(candidate, error)
        for candidate, of_part in trial.outcomes.items():
            for whole, own in zip(outcomes[candidate], of_part, strict=True):
                whole.add(own)

    # In order, so that the scheduler changes no digit and no reason.
    runner.run_in_order("comparing", trials.tasks, arrived)
    check_all_parts(trials.plan, trials.settings, execution, runner, scratch)
    pass_on(execution.tally.warnings)
    return outcomes
