"""What `with_zeros_fixed` and `residuals_like` ask of a structure."""

from typing import Any


class Scope:
    n_aggregates: int
    spread_down: Any

    def total(self, values: Any) -> float:
        return float(values.sum())
