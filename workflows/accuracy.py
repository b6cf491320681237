"""Accuracy over many forecast origins: `python -m workflows.accuracy DATA OUTPUT`."""

from collections.abc import Iterator
from pathlib import Path

import click
from threadpoolctl import threadpool_limits

from workflows.accuracy_data import read_origins
from workflows.accuracy_scores import point_forecasts, quantiles, spoilt_forecasts

_PARTS = ("points", "spoilt", "quantiles")


@click.command(context_settings={"show_default": True})
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("output", type=click.Path(file_okay=False, path_type=Path))
@click.option("--only", multiple=True, help="Keep only these data sets. [default: all]")
@click.option("--part", "parts", type=click.Choice(_PARTS), multiple=True, default=_PARTS)
@click.option("--one-in", type=click.IntRange(1), default=1000, help="Spoil one in so many.")
@click.option("--seeds", type=click.IntRange(1), default=5, help="Spoil them so many times.")
def main(
    data: Path, output: Path, only: tuple[str, ...], parts: tuple[str, ...], one_in: int, seeds: int
) -> None:
    """Score point forecasts, spoilt ones and quantiles. Print and write OUTPUT/tables.md.

    DATA has a folder for each data set. In it, forecasts.parquet (with the columns forecast,
    forecast-lo-80 and forecast-hi-80) and residuals.parquet (residual) hold every series, and
    actuals.parquet (y) the bottom series. All three have the time in ds, and the column origin.
    Every other column is a key, which is null where a series is summed over it.
    """
    found = sorted(path.parent.name for path in data.glob("*/forecasts.parquet"))
    if not found:
        raise click.UsageError(f"No folder in {data} has a forecasts.parquet.")
    if unknown := set(only) - set(found):
        raise click.UsageError(f"{data} has no {min(unknown)}. Choose from: {', '.join(found)}.")
    output.mkdir(parents=True, exist_ok=True)

    with threadpool_limits(1), (output / "tables.md").open("w", encoding="utf-8") as file:
        for name in only or found:
            for section in _sections(data / name, parts, seeds, one_in):
                click.echo(section)
                click.echo(section, file)


def _sections(folder: Path, parts: tuple[str, ...], seeds: int, one_in: int) -> Iterator[str]:
    try:
        origins = read_origins(folder)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    yield f"# {folder.name}, from {len(origins)} origins\n"
    if "points" in parts:
        yield from point_forecasts(origins)
    if "spoilt" in parts:
        yield from spoilt_forecasts(origins, seeds, one_in)
    if "quantiles" in parts:
        yield from quantiles(origins)


if __name__ == "__main__":
    main()
