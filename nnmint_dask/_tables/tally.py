"""What a run counts, in a form that adds up across tasks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from nnmint_dask._jit import stage_clock
from nnmint_dask._warnings import RunWarning


@dataclass
class Tally:
    aggregates: int = 0
    zeros: int = 0
    optimality: float = 0.0
    iterations: int = 0
    total_label_hint: str | None = None
    stage_seconds: dict[str, float] = field(default_factory=dict)
    # The rest is counted once per group, not once per horizon.
    floored: int = 0
    imputed: int = 0
    shrinkages: list[float] = field(default_factory=list)
    warnings: list[RunWarning] = field(default_factory=list)

    def add(self, other: "Tally", new_groups: bool = True) -> None:
        self.aggregates += other.aggregates
        self.zeros += other.zeros
        self.optimality = max(self.optimality, other.optimality)
        self.iterations = max(self.iterations, other.iterations)
        if self.total_label_hint is None:
            self.total_label_hint = other.total_label_hint
        for stage, seconds in other.stage_seconds.items():
            self.stage_seconds[stage] = self.stage_seconds.get(stage, 0.0) + seconds
        if new_groups:
            self.floored += other.floored
            self.imputed += other.imputed
            self.shrinkages += other.shrinkages
            self.warnings += other.warnings

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        started = stage_clock()
        yield
        elapsed = stage_clock() - started
        self.stage_seconds[stage] = self.stage_seconds.get(stage, 0.0) + elapsed
