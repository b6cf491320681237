"""Whole units for the problems of a table: reconciled forecasts in, and an added column out."""

from collections.abc import Iterator

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._errors import SeriesFault
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._tables.added import AddedColumns
from nnmint_dask._tables.axes import describe_column
from nnmint_dask._tables.match import Horizons, ProblemTable
from nnmint_dask._tables.tally import Tally
from nnmint_dask._units.limits import Limits
from nnmint_dask._units.rounding import round_to_units
from nnmint_dask._warnings import RunWarning

_MISSED_WHOLE = (
    "units-miss-bound",
    "No whole units were found that keep every whole fixed value and bound",
    "Where levels cross there may be none. Free or loosen one of those that overlap.",
)
_MISSED_FRACTION = (
    "units-miss-fraction",
    "Whole units miss fixed values or bounds that are not whole",
    "Make them whole: round lower bounds up, and upper bounds down.",
)


def put_whole_units(
    split: ProblemTable,
    horizons: Horizons,
    model: int,
    bounds: Bounds,
    forecasts: Floats,
    added: AddedColumns,
    tally: Tally,
) -> None:
    """`forecasts` and `bounds` are horizons × series, in the structure's order."""
    options, shown, prorated = split.options, horizons.is_shown, None
    name = options.units_column(options.value[model])
    assert name is not None
    if shown is not None:  # a row that is split into hidden cells is the finest that users see
        prorated = shown & np.isin(horizons.rows[0], horizons.rows[0, ~shown])
    for horizon, (rows, reconciled) in enumerate(zip(horizons.rows, forecasts, strict=True)):
        problem, limits = int(horizons.problems[horizon]), _limits(bounds[horizon], reconciled)
        try:
            units, drift = round_to_units(horizons.structure, reconciled, limits, prorated)
        except SeriesFault as fault:
            raise split.worded(fault, _describe(split, problem, model), rows) from None
        added.put(name, rows, units, shown)
        if shown is not None:
            drift = float(np.abs(units - reconciled)[shown].max())
        missed = list(_misses(split, problem, model, rows, units, limits)) if limits else []
        tally.add_units(drift, missed)


def _limits(bounds: Bounds, forecasts: Floats) -> Limits | None:
    if bounds.is_plain:
        return None
    lower = np.full(len(forecasts), 0.0 if bounds.has_limits else -np.inf)
    upper = np.full(len(forecasts), np.inf)
    for limit, given in ((lower, bounds.lower), (upper, bounds.upper)):
        if given is not None:
            np.copyto(limit, given, where=~np.isnan(given))
        if bounds.fixed is not None:
            np.copyto(limit, forecasts, where=bounds.fixed)
    return Limits(lower, upper)


def _describe(split: ProblemTable, problem: int, model: int) -> str:
    values = split.options.value
    return describe_column(split.describe_problem(problem), values[model], values)


def _misses(
    split: ProblemTable, problem: int, model: int, rows: Integers, units: Integers, limits: Limits
) -> Iterator[RunWarning]:
    missed = np.flatnonzero(limits.passed_by(units))
    passed = np.clip(units[missed], limits.lower[missed], limits.upper[missed])
    is_whole = passed == np.floor(passed)
    for (code, message, remedy), chosen in (_MISSED_WHOLE, is_whole), (_MISSED_FRACTION, ~is_whole):
        if count := int(chosen.sum()):
            series, limit = missed[chosen][0], passed[chosen][0]
            where = _describe(split, problem, model)
            example = split.describe_series(rows[series]) + (f" in {where}" if where else "")
            example += f" ({units[series]:,} for {limit:,.15g})"
            yield RunWarning(code, message, count, example, remedy)
