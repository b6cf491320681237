"""One value column's scores: their sums, which add up across tasks, and the result."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from nnmint_dask._arrays import Floats
from nnmint_dask._review.evaluate.accuracy import Scores, error_terms
from nnmint_dask._review.evaluate.actual_times import AssumedPeriod
from nnmint_dask._review.evaluate.quantile_scores import QuantileScorer, QuantileScores
from nnmint_dask._review.evaluate.sums import LevelTimeSums
from nnmint_dask._review.reading import OutputHorizons

S = TypeVar("S")


class Comparison(NamedTuple):
    """What a column's reconciled forecasts are held against."""

    actual: Floats  # horizons × series
    base_quantiles: Floats | None  # probabilities × horizons × series, if there are any


@dataclass
class ScoreSums:
    errors: LevelTimeSums = field(default_factory=LevelTimeSums)
    quantiles: LevelTimeSums = field(default_factory=LevelTimeSums)

    def record(self, horizons: OutputHorizons, model: int, against: Comparison | None) -> None:
        if against is None:
            return
        terms = error_terms(horizons.base(model), horizons.reconciled(model), against.actual)
        self.errors.add_terms(horizons, terms)
        if (options := horizons.part.options).quantiles:
            reconciled = horizons.quantiles(options.quantile_columns(options.value[model]))
            scorer = QuantileScorer(options.quantiles)
            terms = scorer.terms(against.base_quantiles, reconciled, against.actual)
            self.quantiles.add_terms(horizons, terms)

    def add(self, other: "ScoreSums") -> None:
        self.errors.add(other.errors)
        self.quantiles.add(other.quantiles)


@dataclass(frozen=True)
class Breakdown(Generic[S]):
    """Levels run from the top down, and horizons by time. Figures by level pool all kinds."""

    overall: S
    by_level: dict[str, S]
    by_horizon: dict[str, S]
    by_level_and_horizon: dict[str, dict[str, S]]
    by_kind: dict[str, "Breakdown[S]"]  # of period, where rows have periods

    @classmethod
    def of(cls, sums: LevelTimeSums, score: Callable[[Floats], S]) -> "Breakdown[S]":
        by_kind = {kind: cls._of(own, score, {}) for kind, own in sums.by_kind().items()}
        return cls._of(sums, score, by_kind)

    @classmethod
    def _of(
        cls, sums: LevelTimeSums, score: Callable[[Floats], S], by_kind: dict[str, "Breakdown[S]"]
    ) -> "Breakdown[S]":
        cells, times = sums.cells, sums.times
        return cls(
            score(sums.overall()),
            {level: score(own) for level, own in sums.by_level().items()},
            {time: score(own) for time, own in sums.by_time().items()},
            {
                level: {t: score(cells[level, t]) for t in times if (level, t) in cells}
                for level in sums.levels
            },
            by_kind,
        )

    @property
    def kinds(self) -> dict[str, "Breakdown[S]"]:
        """What may be shown as one: each kind or, without periods, everything under ''."""
        return self.by_kind or {"": self}


@dataclass(frozen=True)
class QuantileAccuracy:
    probabilities: tuple[float, ...]
    base: str | None  # what the base quantiles are, in words
    scores: Breakdown[QuantileScores]


@dataclass(frozen=True)
class Accuracy:
    """The scores of one value column."""

    points: Breakdown[Scores]
    quantiles: QuantileAccuracy | None
    is_of_means: bool  # of the draws, which stand for the point forecasts
    assumed: AssumedPeriod | None  # of actuals without a period column
