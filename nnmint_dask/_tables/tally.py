"""What a run counts, in a form that adds up across tasks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from nnmint_dask._jit import stage_clock
from nnmint_dask._tables.layouts.marks import Marks
from nnmint_dask._tables.layouts.series_index import Outline
from nnmint_dask._warnings import RunWarning, from_records, merged, widest


@dataclass
class Tally:
    """Counts, worst cases and warnings of the problems that were solved."""

    zeros: int = 0
    optimality: float = 0.0
    iterations: int = 0
    draws: int = 0  # the fewest of a problem
    draw_optimality: float = 0.0
    unit_drift: float | None = None  # the furthest that whole units are from their forecast
    unit_warnings: list[RunWarning] = field(default_factory=list)  # whose counts are of rows
    outline: Outline = field(default_factory=Outline)
    stage_seconds: dict[str, float] = field(default_factory=dict)
    # The rest is counted once per group, not once per horizon.
    floored: int = 0
    imputed: int = 0
    shrinkages: list[float] = field(default_factory=list)
    warnings: list[RunWarning] = field(default_factory=list)

    def __post_init__(self) -> None:
        stored: Any = self.outline
        if isinstance(stored, dict):  # as a part's metadata holds it
            marks, warnings = Marks(**stored["marks"]), from_records(stored.get("warnings", ()))
            self.outline = Outline(stored["has_aggregates"], stored["has_bottom"], marks, warnings)

    def add(self, other: "Tally", new_groups: bool = True) -> None:
        """Add other groups or, without `new_groups`, more horizons of this one group."""
        self.outline.add(other.outline)
        self.zeros += other.zeros
        self.add_solved(other.optimality, other.iterations)
        self.add_drawn(other.draws, other.draw_optimality)
        if other.unit_drift is not None:
            self.add_units(other.unit_drift, other.unit_warnings)
        for stage, seconds in other.stage_seconds.items():
            self.stage_seconds[stage] = self.stage_seconds.get(stage, 0.0) + seconds
        if new_groups:
            self.floored += other.floored
            self.imputed += other.imputed
            self.shrinkages += other.shrinkages
            self.warnings += other.warnings
        else:
            self.floored = max(self.floored, other.floored)
            self.imputed = max(self.imputed, other.imputed)
            self.shrinkages = self.shrinkages or other.shrinkages
            self.warnings = widest(self.warnings + other.warnings)

    def add_solved(self, optimality: float, iterations: int) -> None:
        self.optimality = max(self.optimality, optimality)
        self.iterations = max(self.iterations, iterations)

    def add_drawn(self, draws: int, optimality: float) -> None:
        self.draws = min(filter(None, (self.draws, draws)), default=0)
        self.draw_optimality = max(self.draw_optimality, optimality)

    def add_units(self, drift: float, warnings: list[RunWarning]) -> None:
        self.unit_drift = max(self.unit_drift or 0.0, drift)
        self.unit_warnings = merged(self.unit_warnings + warnings)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        started = stage_clock()
        yield
        elapsed = stage_clock() - started
        self.stage_seconds[stage] = self.stage_seconds.get(stage, 0.0) + elapsed
