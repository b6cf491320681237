"""The names of the columns that a run adds."""

from typing import Any

from nnmint_dask._options.quantile_names import quantile_suffix

# They are null in a row that no override names.
OVERRIDE_COLUMNS = ("override", "override_line", "override_note")


class AddedNames:
    """The part of `TableOptions` that names them. One that the options do not ask for is None."""

    value: tuple[str, ...]
    quantiles: tuple[float, ...]
    sample: str | None
    overrides: Any
    keep_draws: bool
    whole_units: bool
    robust: bool

    @property
    def reconciled_columns(self) -> tuple[str, ...]:
        return tuple(f"{value}_reconciled" for value in self.value)

    def quantile_columns(self, value: str) -> dict[str, float]:
        """Return the probability of each quantile column that a run adds for a value column."""
        return {f"{value}_reconciled_{quantile_suffix(p)}": p for p in self.quantiles}

    def draws_column(self, value: str) -> str | None:
        return f"{value}_draws" if self.keep_draws and not self.sample else None

    def units_column(self, value: str) -> str | None:
        return f"{value}_units" if self.whole_units else None

    def suspect_column(self, value: str) -> str | None:
        return f"{value}_suspect" if self.robust else None

    def plan_column(self, value: str) -> str | None:
        return None if self.overrides is None else f"{value}_plan"

    @property
    def override_columns(self) -> tuple[str, ...]:
        return () if self.overrides is None else OVERRIDE_COLUMNS

    @property
    def added_columns(self) -> tuple[str, ...]:
        """Every column that a run adds, in order."""
        of_values = (
            column
            for value, reconciled in zip(self.value, self.reconciled_columns, strict=True)
            for column in (
                reconciled,
                self.suspect_column(value),
                self.plan_column(value),
                self.units_column(value),
                *self.quantile_columns(value),
                self.draws_column(value),
            )
        )
        return (*filter(None, of_values), *self.override_columns)
