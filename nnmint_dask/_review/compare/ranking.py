"""Ranks the candidates by the mean over levels of their RMSE relative to the base's."""

from dataclasses import dataclass
from statistics import fmean

from nnmint_dask._errors import InputError
from nnmint_dask._options import TableOptions
from nnmint_dask._review.compare.candidates import Candidate
from nnmint_dask._review.compare.trial import Outcome
from nnmint_dask._review.evaluate.scores import Scores
from nnmint_dask._review.evaluate.sums import Breakdown

_DIGITS = 7  # scores that agree this far are a tie, which the earlier candidate wins


@dataclass(frozen=True)
class Standing:
    candidate: Candidate
    by_level: dict[str, float]  # RMSE over the base's, from the top down
    negatives: int

    @property
    def score(self) -> float:
        return fmean(self.by_level.values())


@dataclass(frozen=True)
class Ranking:
    """Of one value column. All candidates are scored on the same rows."""

    standings: list[Standing]  # the best first
    base: dict[str, Scores]  # by level
    overall: Scores

    @property
    def unscored(self) -> list[str]:
        """The levels at which nothing was compared, or the base made no error."""
        return [level for level in self.base if level not in self.standings[0].by_level]


def scores_of(outcome: Outcome, options: TableOptions) -> Breakdown[Scores]:
    return Breakdown.of(outcome.errors.named(options), Scores.of)


def rank(column: str, outcomes: dict[Candidate, Outcome], options: TableOptions) -> Ranking:
    standings = []
    for candidate, outcome in outcomes.items():
        scores = scores_of(outcome, options)
        levels = {
            f"{level}, per {kind}" if kind else level: own
            for kind, of_kind in scores.kinds.items()
            for level, own in of_kind.by_level.items()
        }
        ratios = {
            level: own.rmse.reconciled / own.rmse.base
            for level, own in levels.items()
            if own.rmse.base and own.rmse.reconciled is not None
        }
        if not ratios:
            raise InputError(
                f"The base forecasts in '{column}' have no error to compare with: where there are "
                "actuals, they equal them, are null, or are too large to square.\n"
                "Give forecasts that were made before the actuals were known."
            )
        standings.append(Standing(candidate, ratios, outcome.negatives))
    standings.sort(key=lambda standing: round(standing.score, _DIGITS))
    return Ranking(standings, levels, scores.overall)
