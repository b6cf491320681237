"""`nnmint generate`."""

import shlex
from pathlib import Path

import click

from nnmint_dask._cli.flags import Decorator, single_flag, stacked
from nnmint_dask._errors import InputError, counted
from nnmint_dask._options import parsers as parse

_MAX_BOTTOM_CELLS = 100_000_000


def _base_probabilities(given: str) -> tuple[float, ...]:
    try:
        probabilities = parse.probabilities(given)
    except ValueError as wanted:
        raise click.BadParameter(f"it must be {wanted}, not '{given}'.") from None
    if probabilities == (0.5,):
        raise click.BadParameter("a median alone says nothing of the spread. Try 0.1,0.5,0.9.")
    return probabilities


def _shared_flags(horizons: int) -> Decorator:
    return stacked(
        click.argument("folder", type=click.Path(path_type=Path)),
        single_flag("--horizons", type=click.IntRange(1, 10_000), default=horizons),
        single_flag(
            "--periods", type=click.IntRange(0, 10_000), default=30, help="Days of residuals."
        ),
        single_flag("--seed", type=click.IntRange(0), default=0),
        single_flag(
            "--quantiles",
            type=_base_probabilities,
            metavar="0.1,0.9,...",
            help="Add these quantiles of the base forecasts.",
        ),
    )


@click.group(context_settings={"show_default": True})
def generate() -> None:
    """Write seeded example forecasts, residuals and actuals."""


@generate.command()
@_shared_flags(horizons=6)
@single_flag("--levels", "-K", type=click.IntRange(1, 12), default=6, help="The paper's K.")
def tree(
    folder: Path,
    horizons: int,
    periods: int,
    seed: int,
    quantiles: tuple[float, ...] | None,
    levels: int,
) -> None:
    """One of the paper's trees: 4 series at K = 1, and 1,650,974 at K = 12."""
    from nnmint_dask._examples.files import write_example
    from nnmint_dask._examples.tree import PaperTree

    _require_empty(folder)
    example = PaperTree(levels, seed)
    write_example(example, folder, horizons, periods, quantiles=quantiles or ())
    _explain(folder, example.n_series, horizons, f"--keys {','.join(example.codes)}", quantiles)


@generate.command()
@_shared_flags(horizons=14)
@single_flag("--countries", type=click.IntRange(1), default=1, help="Independent hierarchies.")
@single_flag("--stores", type=click.IntRange(1, 100_000), default=12, help="In each country.")
@single_flag("--items", type=click.IntRange(1), default=500)
@single_flag(
    "--density", type=click.FloatRange(0, 1), default=0.8, help="The share of stores with an item."
)
def retail(
    folder: Path,
    horizons: int,
    periods: int,
    seed: int,
    quantiles: tuple[float, ...] | None,
    countries: int,
    stores: int,
    items: int,
    density: float,
) -> None:
    """Region > store, crossed with category > department > item."""
    from nnmint_dask._examples.files import write_example
    from nnmint_dask._examples.retail import Retailer

    if stores * items > _MAX_BOTTOM_CELLS:
        raise click.UsageError(f"--stores times --items is at most {_MAX_BOTTOM_CELLS:,}.")
    _require_empty(folder)
    series = 0
    for country in range(countries):
        example = Retailer(items, stores, density, seed, country)
        name = f"C{country + 1:0{len(str(countries))}}"
        write_example(example, folder, horizons, periods, f"country={name}", quantiles or ())
        series += example.n_series
    _explain(
        folder, series, horizons, f"--keys {','.join(example.codes)} --group country", quantiles
    )


def _require_empty(folder: Path) -> None:
    if "://" in str(folder) or str(folder).startswith("s3:"):
        raise InputError("Examples are written to a local folder. Copy them to S3 afterwards.")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not an empty folder. Choose a new one.")


def _explain(
    folder: Path, series: int, horizons: int, flags: str, quantiles: tuple[float, ...] | None
) -> None:
    if quantiles:
        flags += f" --quantiles {','.join(map(str, quantiles))}"
    paths = shlex.join([str(folder / "forecasts"), str(folder / "reconciled")])
    click.echo(f"Wrote {series:,} series over {counted(horizons, 'horizon')}. Reconcile them with:")
    click.echo(f"  nnmint reconcile {paths} {flags}")
