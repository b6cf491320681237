"""The task: read a part once, reconcile it in every way, and keep only the sums of the errors."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pyarrow as pa

from nnmint_dask._errors import ConvergenceError, InputError
from nnmint_dask._job.task import TableSettings
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._plan.residuals import ResidualNeeds
from nnmint_dask._review.compare.candidates import DEFAULT, Candidate, LeftOut
from nnmint_dask._review.evaluate.actuals import PartActuals
from nnmint_dask._review.evaluate.base_quantiles import PartResiduals, base_quantiles
from nnmint_dask._review.evaluate.scores import QuantileScorer, error_terms
from nnmint_dask._review.evaluate.sums import Additive, LevelTimeSums, Reference
from nnmint_dask._review.reading import OutputHorizons, horizons_of, split_by_level
from nnmint_dask._runtime.worker import CACHES, serial_blas
from nnmint_dask._tables.reconcile import SideInputs, reconcile_table
from nnmint_dask._tables.residuals import ResidualStore
from nnmint_dask._tables.results import Statistics
from nnmint_dask._warnings import RunWarning, collecting, merged

Past = tuple[RoutedRows, ResidualNeeds]
_Seen = list[tuple[OutputHorizons, list[Reference]]]  # the lists go by value column


@dataclass(frozen=True)
class TrialInputs:
    """Where a part's rows are."""

    forecasts: RoutedRows
    actuals: PartActuals
    residuals: Past | None = None
    history: Past | None = None


@dataclass
class Outcome(Additive):
    """What a candidate made of one value column."""

    errors: LevelTimeSums = field(default_factory=LevelTimeSums)
    quantiles: LevelTimeSums = field(default_factory=LevelTimeSums)
    negatives: int = 0


@dataclass
class Trial:
    """What became of a part."""

    outcomes: dict[Candidate, list[Outcome]] = field(default_factory=dict)  # by value column
    left_out: LeftOut = field(default_factory=dict)
    # Its warnings hold for the part's whole groups.
    statistics: Statistics = field(default_factory=Statistics)
    signature: str = ""  # of its series
    warnings: list[RunWarning] = field(default_factory=list)  # of its actuals


def try_candidates(
    settings: TableSettings, candidates: dict[Candidate, TableOptions], inputs: TrialInputs
) -> Trial:
    """`settings` are the default candidate's. Input that it cannot use is an error."""
    trial, table = Trial(), inputs.forecasts.read()
    with collecting() as trial.statistics.warnings:
        part = split_by_level(table, settings.options, settings.hierarchy)
        all_horizons = horizons_of(part, solved=False)
    with collecting() as trial.warnings:
        seen = _references(all_horizons, inputs, settings.options)
    side_inputs_for = _side_inputs(settings, candidates, inputs)
    with serial_blas():
        for candidate, options in candidates.items():
            try:
                trial.outcomes[candidate] = _try(
                    table, options, side_inputs_for(options), seen, trial
                )
            except (InputError, ConvergenceError) as error:
                if candidate == DEFAULT and isinstance(error, InputError):
                    raise
                trial.left_out[candidate] = type(error)(str(error))  # without its frames' arrays
    return trial


def _references(
    all_horizons: list[OutputHorizons], inputs: TrialInputs, default: TableOptions
) -> _Seen:
    """Every candidate's quantiles are held against those that the default draws from."""
    residuals, models = None, range(len(default.value))
    if inputs.residuals:
        rows, needs = inputs.residuals
        residuals = PartResiduals("the residuals", needs.token, rows, needs, default).opened()
    return [
        (horizons, [Reference(actual, base_quantiles(horizons, k, residuals)) for k in models])
        for horizons, actual in zip(all_horizons, inputs.actuals.summed(all_horizons), strict=True)
    ]


def _try(
    table: pa.Table,
    options: TableOptions,
    side_inputs: SideInputs,
    seen: _Seen,
    trial: Trial,
) -> list[Outcome]:
    with collecting() as warnings:
        solved = reconcile_table(table, options, side_inputs, CACHES)
    # The remedy for lifted quantiles is among the candidates.
    warnings = merged(solved.statistics.warnings + warnings)
    solved.statistics.warnings = [own for own in warnings if own.code != "lifted-quantiles"]
    trial.statistics.add(solved.statistics, new_groups=False)
    trial.signature, outcomes = solved.signature, []
    for model, name in enumerate(options.reconciled_columns):
        forecasts = solved.added.numbers[name]
        outcome = Outcome(negatives=int(np.count_nonzero(forecasts < 0)))
        columns = options.quantile_columns(options.value[model])
        for horizons, references in seen:
            actual, base = references[model]
            terms = error_terms(horizons.base(model), [horizons.take(forecasts)], actual)
            outcome.errors.add_terms(horizons, terms)
            if columns:
                quantiles = np.stack([horizons.take(solved.added.numbers[c]) for c in columns])
                terms = QuantileScorer(options.quantiles).terms(base, quantiles, actual)
                outcome.quantiles.add_terms(horizons, terms)
        outcomes.append(outcome)
    return outcomes


def _side_inputs(
    settings: TableSettings, candidates: dict[Candidate, TableOptions], inputs: TrialInputs
) -> Callable[[TableOptions], SideInputs]:
    """All weightings share one reading of the residuals, which the worker's next task may too."""
    shared = settings.side_inputs()
    if users := [options for options in candidates.values() if options.uses_residuals]:
        assert inputs.residuals
        widest = max(users, key=lambda options: options.keeps_every_residual)
        shared = replace(settings, options=widest).side_inputs(*inputs.residuals)
        key, read = (shared.residuals_token, widest.keeps_every_residual), shared.residuals

        def store() -> ResidualStore:
            assert read
            return CACHES.residuals.get(key, read)

        shared = replace(shared, residuals=cache(store))

    def side_inputs_for(options: TableOptions) -> SideInputs:
        if not options.needs_history:
            return shared
        assert inputs.history
        own = replace(settings, options=options).side_inputs(*inputs.history)
        return replace(own, residuals_token=f"{own.residuals_token} {options.proportions}")

    return side_inputs_for
