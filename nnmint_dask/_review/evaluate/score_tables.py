"""Accuracy as plain text."""

from nnmint_dask._errors import counted
from nnmint_dask._review.evaluate.accuracy import Accuracy, Scores
from nnmint_dask._review.formats import amount, percent, shortened

_HEADINGS = [
    heading
    for measure in ("RMSE", "MAE", "bias")
    for heading in (f"{measure} base", "reconciled", "change")
]


def describe_accuracy(column: str, accuracy: Accuracy) -> str:
    overall = accuracy.overall
    headline = (
        f"{column}: {overall.compared:,} of {counted(overall.forecasts, 'forecast')} compared; "
        f"{overall.without_actual:,} had no actual"
    )
    if overall.without_base:
        headline += f", and {overall.without_base:,} no base forecast"
    by_level = _table("level", [*accuracy.by_level.items(), ("all levels", overall)])
    by_horizon = _table("horizon", list(accuracy.by_horizon.items()))
    return f"{headline}. A negative change is better.\n\n{by_level}\n\n{by_horizon}"


def _table(title: str, rows: list[tuple[str, Scores]]) -> str:
    lines = [[title, "compared", *_HEADINGS]]
    for label, scores in rows:
        lines.append([shortened(label), f"{scores.compared:,}"])
        for one in (scores.rmse, scores.mae, scores.bias):
            lines[-1] += amount(one.base), amount(one.reconciled), percent(one.change_percent, "+")
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]) for label, *cells in lines
    )
