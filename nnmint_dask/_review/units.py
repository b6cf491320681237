"""Checks whole units: by themselves, and against what the run reported of them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Floats
from nnmint_dask._options import TableOptions
from nnmint_dask._review.reading import OutputHorizons, unit_names
from nnmint_dask._review.violations import Checked, Violation, merged_violations, wrong_sums
from nnmint_dask._warnings import from_records

_ADMISSIONS = ("units-miss-bound", "units-miss-fraction")  # the warnings' codes
_ROUNDING = 1e-12  # relative to a forecast


def _checked(horizons: OutputHorizons, model: int) -> Checked:
    column = unit_names(horizons.part.options)[model]
    return Checked.of(horizons, column, horizons.units(model), "value")


def unit_violations(horizons: OutputHorizons, model: int, forecasts: Floats) -> Iterator[Violation]:
    checked = _checked(horizons, model)
    yield from checked.not_finite()
    units, is_sum = checked.values, horizons.is_sum
    yield from wrong_sums(checked, horizons, 0.0)
    is_off = ((units < np.floor(forecasts)) | (units > np.ceil(forecasts))) & ~is_sum
    yield from checked.violation("not the forecast rounded up or down", is_off, forecasts, "for")
    if horizons.catalog.structure.is_tree and not horizons.stretches:
        # A sum that was held at a value meets its terms only to the tolerance.
        sums, sizes = horizons.summed_up(forecasts), horizons.summed_up(np.abs(forecasts))
        is_far = is_sum & (np.abs(units - sums) > 1 + _ROUNDING * sizes)
        yield from checked.violation("more than 1 from the forecast", is_far, forecasts, "for")


@dataclass
class UnitFindings:
    """What only the run's report can judge. It adds up across tasks and value columns."""

    drift: float = 0.0
    unkept: list[Violation] = field(default_factory=list)

    def record(self, horizons: OutputHorizons, model: int) -> None:
        if horizons.part.options.whole_units:
            drift = float(drifts(horizons, model).max())
            self.add(UnitFindings(drift, list(unkept_bounds(horizons, model))))

    def add(self, other: "UnitFindings") -> None:
        self.drift = max(self.drift, other.drift)
        self.unkept = merged_violations(self.unkept + other.unkept)

    def faults(self, summary: Mapping[str, Any]) -> list[str]:
        """Return what is worse than the run's `summary` admits."""
        warnings = from_records(summary.get("warnings", ()))
        admitted = sum(warning.count for warning in warnings if warning.code in _ADMISSIONS)
        faults = list(map(str, self.unkept)) if sum(v.count for v in self.unkept) > admitted else []
        if self.drift > (reported := summary.get("unit_drift") or 0.0) + 1e-9:
            faults.append(
                f"Whole units are up to {self.drift:.10g} from their forecasts, and the run "
                f"reported {reported:.10g}."
            )
        return faults


def drifts(horizons: OutputHorizons, model: int) -> Floats:
    """Return how far the units are from the forecasts, and 0 where either is no number."""
    distance = np.abs(horizons.units(model) - horizons.reconciled(model))
    return np.nan_to_num(distance, copy=False, posinf=0.0)


def unkept_bounds(horizons: OutputHorizons, model: int) -> Iterator[Violation]:
    checked, fixed, bounds = _checked(horizons, model), horizons.fixed(), horizons.bounds()
    if fixed is not None:
        base = horizons.base(model)
        is_lost = fixed & (np.abs(checked.values - base) > 0)
        yield from checked.violation("fixed, yet changed", is_lost, base)
        checked.values[fixed] = np.nan  # so that each counts once
    if bounds:
        yield from checked.out_of_bounds(bounds, horizons.part.options)


def type_faults(schema: pa.Schema, options: TableOptions) -> list[str]:
    kinds = ((name, schema.field(name).type) for name in unit_names(options))
    return [f"The column '{n}' holds {kind}, not int64." for n, kind in kinds if kind != pa.int64()]
