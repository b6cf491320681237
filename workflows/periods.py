"""Months, quarters and years of tourism together: `python -m workflows.periods HISTORY OUTPUT`."""

from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path

import click
import numpy as np
from threadpoolctl import threadpool_limits

from workflows.periods_data import forecast_year, years_to_forecast
from workflows.periods_report import tables
from workflows.periods_runs import runs
from workflows.tourism_data import read_tourism


@click.command(context_settings={"show_default": True})
@click.argument("history", type=click.Path(exists=True, path_type=Path))
@click.argument("output", type=click.Path(file_okay=False, path_type=Path))
@click.option("--years", type=click.IntRange(1), default=5, help="Forecast the latest so many.")
@click.option("--state", "states", multiple=True, help="Keep only these states. [default: all]")
@click.option(
    "--cache",
    type=click.Path(file_okay=False, path_type=Path),
    help="Where fitted base forecasts are kept and reused. [default: OUTPUT/cache]",
)
def main(
    history: Path, output: Path, years: int, states: tuple[str, ...], cache: Path | None
) -> None:
    """Forecast and reconcile each year from those before. Print and write OUTPUT/tables.md.

    HISTORY is a Parquet file of monthly bottom series, with the columns state, zone, region,
    purpose, ds and y.
    """
    if not find_spec("statsforecast"):
        raise click.ClickException('This needs statsforecast: pip install ".[studies]"')
    try:
        data = read_tourism(history, states)
        possible = years_to_forecast(data)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    if years > len(possible):
        raise click.UsageError(f"{history} is long enough for --years {len(possible)} at most.")
    if not find_spec("hierarchicalforecast"):
        click.echo("The two passes are left out: hierarchicalforecast is not installed.", err=True)

    fitted, forecasts = [], defaultdict(list)
    with threadpool_limits(1):
        for number in possible[-years:]:
            click.echo(f"Forecasting and reconciling {number}", err=True)
            fitted.append(forecast_year(data, number, cache or output / "cache"))
            for name, own in runs(data, fitted[-1]):
                forecasts[name].append(own)
    report = tables(data, fitted, {name: np.array(own) for name, own in forecasts.items()})
    output.mkdir(parents=True, exist_ok=True)
    (output / "tables.md").write_text(report, encoding="utf-8")
    click.echo(report, nl=False)


if __name__ == "__main__":
    main()
