"""How accurate reconciled quantiles are: `python -m workflows.quantiles DATA OUTPUT`."""

from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import click
from threadpoolctl import threadpool_limits

from workflows.quantiles_data import DataSet, normal_quantiles, read_data_set, with_statsforecast
from workflows.quantiles_report import score, tables
from workflows.quantiles_runs import (
    Runs,
    fixed_level,
    from_intervals,
    from_residuals,
    why_no_bootstrap,
)


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("output", type=click.Path(file_okay=False, path_type=Path))
@click.option("--only", multiple=True, help="Keep only these data sets. [default: all]")
@click.option(
    "--cache",
    type=click.Path(file_okay=False, path_type=Path),
    help="Where fitted intervals are kept and reused. [default: OUTPUT/cache]",
)
def main(data: Path, output: Path, only: tuple[str, ...], cache: Path | None) -> None:
    """Score base and reconciled quantiles. Print the tables, and write OUTPUT/tables.md.

    DATA has a folder for each data set. In it, forecasts.parquet (with the column forecast) and
    residuals.parquet (residual) hold every series, and actuals.parquet (y) the bottom series. The
    time is ds. Every other column is a key, which is null where a series is summed over it.

    Where there is a monthly history.parquet (y), the intervals are statsforecast's. Elsewhere they
    are normal, with the variance of the residuals.
    """
    found = sorted(path.parent.name for path in data.glob("*/forecasts.parquet"))
    if not found:
        raise click.UsageError(f"No folder in {data} has a forecasts.parquet.")
    if unknown := set(only) - set(found):
        raise click.UsageError(f"{data} has no {min(unknown)}. Choose from: {', '.join(found)}.")
    try:
        sets = {name: read_data_set(data / name) for name in only or found}
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    if any(own.history is not None for own in sets.values()) and not find_spec("statsforecast"):
        raise click.ClickException('This needs statsforecast: pip install ".[studies]"')
    output.mkdir(parents=True, exist_ok=True)

    with threadpool_limits(1), (output / "tables.md").open("w", encoding="utf-8") as file:
        for name, own in sets.items():
            for section in _sections(name, own, cache or output / "cache"):
                click.echo(section)
                click.echo(section, file)


def _sections(name: str, data: DataSet, cache: Path) -> Iterator[str]:
    def scored(source: str, runs: Runs) -> str:
        return tables(f"{name}, {source}", data, {run: score(data, own) for run, own in runs})

    yield f"# {name}\n\nThe level that is fixed: {fixed_level(data)}.\n"
    if reason := why_no_bootstrap(data):
        yield f"hierarchicalforecast's bootstrap is left out: {reason}.\n"
    yield scored("residuals", from_residuals(data))
    if data.history is None:
        yield scored("normal intervals", from_intervals(data, normal_quantiles(data)))
    else:
        yield scored("statsforecast's intervals", from_intervals(*with_statsforecast(data, cache)))


if __name__ == "__main__":
    main()
