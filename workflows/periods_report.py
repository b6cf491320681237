"""Scores the forecasts of the study of periods, and prints its tables."""

import numpy as np

from workflows.markdown import table
from workflows.periods_data import COLUMNS, OVER_TIME, Floats, Year
from workflows.tourism_data import Tourism


def tables(data: Tourism, years: list[Year], forecasts: dict[str, Floats]) -> str:
    """Each run's forecasts are years × series × periods. One run is named "base"."""
    actuals = np.array([year.actuals for year in years])
    squares = {name: _mean_squares(data, own - actuals) for name, own in forecasts.items()}
    pooled = {name: np.sqrt(own.mean(0) / squares["base"].mean(0)) for name, own in squares.items()}
    yearly = {
        name: np.sqrt(own / squares["base"]).mean(axis=(1, 2)) for name, own in squares.items()
    }
    by_kind = {name: [*own.mean(axis=1), own.mean()] for name, own in pooled.items()}
    faults = ([name, *_faults(data, own)] for name, own in forecasts.items())
    sections = [
        _ratios("means over levels", [*COLUMNS, "all"], by_kind),
        table("Faults", ["", "negative", "lowest", "gap across series", "gap over time"], faults),
        _ratios("each year", [str(year.number) for year in years], yearly),
    ]
    for number, kind in enumerate(COLUMNS):
        by_level = {name: own[number] for name, own in pooled.items()}
        sections.append(_ratios(f"{kind}s by level", list(data.levels), by_level))
    return "\n".join(sections)


def _mean_squares(data: Tourism, errors: Floats) -> Floats:
    """Return years × kinds × levels."""
    squares = [
        [(errors[:, rows, columns] ** 2).mean(axis=(1, 2)) for rows in data.levels.values()]
        for columns in COLUMNS.values()
    ]
    return np.moveaxis(np.array(squares), 2, 0)


def _ratios(title: str, header: list[str], rows: dict[str, Floats]) -> str:
    cells = ([name, *(f"{ratio:.3f}" for ratio in own)] for name, own in rows.items())
    return table(f"RMSE over the base's: {title}", ["", *header], cells)


def _faults(data: Tourism, forecasts: Floats) -> list[str]:
    """A gap is the farthest that a value is from the sum of its bottom series, or of its months."""
    across = forecasts - data.summing_matrix @ forecasts[:, -data.summing_matrix.shape[1] :]
    over_time = forecasts - forecasts[..., COLUMNS["month"]] @ OVER_TIME.T
    sizes = (min(forecasts.min(), 0.0), np.abs(across).max(), np.abs(over_time).max())
    return [str((forecasts < 0).sum()), *(f"{size:.2f}" for size in sizes)]
