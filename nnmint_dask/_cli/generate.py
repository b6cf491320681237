"""`nnmint generate`."""

import shlex
from datetime import date
from pathlib import Path

import click

from nnmint_dask._cli.flags import Decorator, single_flag, stacked
from nnmint_dask._errors import InputError, counted
from nnmint_dask._examples.periods import FIRST_DAY, KINDS, Calendar
from nnmint_dask._options import parsers as parse

# Of --stores times --items. Streamed examples have other numbers, so the first must not change.
_MAX_IN_MEMORY, _MAX_STREAMED = 100_000_000, 10_000_000_000
_YEARS = range(1900, 2201)


def _base_probabilities(given: str) -> tuple[float, ...]:
    try:
        probabilities = parse.probabilities(given)
    except ValueError as wanted:
        raise click.BadParameter(f"it must be {wanted}, not '{given}'.") from None
    if probabilities == (0.5,):
        raise click.BadParameter("a median alone says nothing of the spread. Try 0.1,0.5,0.9.")
    return probabilities


def _kinds(given: str) -> tuple[str, ...]:
    names = {name.strip().lower().removesuffix("s") for name in given.split(",")}
    if not names <= set(KINDS):
        raise click.BadParameter(f"it must be some of {','.join(KINDS)}, not '{given}'.")
    return tuple(kind for kind in KINDS if kind in names)


def _first_day(given: str) -> date:
    try:
        day = date.fromisoformat(given)
    except ValueError:
        raise click.BadParameter(f"it must be a date such as {FIRST_DAY}, not '{given}'.") from None
    if day.year not in _YEARS:
        raise click.BadParameter(f"its year must be from {_YEARS[0]} to {_YEARS[-1]}.")
    return day


def _shared_flags(horizons: int) -> Decorator:
    return stacked(
        click.argument("folder", type=click.Path(path_type=Path)),
        single_flag(
            "--horizons", type=click.IntRange(1, 10_000), default=horizons, help="Days to forecast."
        ),
        single_flag(
            "--periods",
            type=click.IntRange(0, 10_000),
            default=30,
            help="Past periods with residuals.",
        ),
        single_flag("--seed", type=click.IntRange(0), default=0),
        single_flag(
            "--quantiles",
            type=_base_probabilities,
            metavar="0.1,0.9,...",
            help="Add these quantiles of the base forecasts.",
        ),
        click.option("--no-actuals", is_flag=True, help="Leave out the actuals."),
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
    no_actuals: bool,
    levels: int,
) -> None:
    """One of the paper's trees: 4 series at K = 1, and 1,650,974 at K = 12."""
    from nnmint_dask._examples.files import write_example
    from nnmint_dask._examples.tree import PaperTree

    _require_empty(folder)
    example = PaperTree(levels, seed)
    write_example(
        example, folder, horizons, periods, quantiles=quantiles or (), actuals=not no_actuals
    )
    flags = f"--keys {','.join(example.codes)}"
    _explain(folder, example.n_series, counted(horizons, "horizon"), flags, quantiles)


@generate.command()
@_shared_flags(horizons=14)
@single_flag("--countries", type=click.IntRange(1), default=1, help="Independent hierarchies.")
@single_flag("--stores", type=click.IntRange(1, 100_000), default=12, help="In each country.")
@single_flag("--items", type=click.IntRange(1, _MAX_IN_MEMORY), default=500)
@single_flag(
    "--density", type=click.FloatRange(0, 1), default=0.8, help="The share of stores with an item."
)
@single_flag(
    "--per",
    type=_kinds,
    default="day",
    metavar="day,week,month",
    help="The periods to forecast. Each kind has a model and --periods residuals of its own. "
    "Weeks start on Monday, and a week or month that touches the days is written whole.",
)
@single_flag(
    "--first-day",
    type=_first_day,
    default=str(FIRST_DAY),
    metavar="DATE",
    help="The first day to forecast.",
)
def retail(
    folder: Path,
    horizons: int,
    periods: int,
    seed: int,
    quantiles: tuple[float, ...] | None,
    no_actuals: bool,
    countries: int,
    stores: int,
    items: int,
    density: float,
    per: tuple[str, ...],
    first_day: date,
) -> None:
    """Region > store, crossed with category > department > item.

    Where --stores times --items is over 100 million, days are streamed in about 1 GB of memory.
    """
    from nnmint_dask._examples.files import write_example
    from nnmint_dask._examples.retail import PLACES, PRODUCTS, Retailer
    from nnmint_dask._examples.streamed import StreamedRetailer

    calendar, series = Calendar(per, first_day, horizons), 0
    is_streamed = stores * items > _MAX_IN_MEMORY
    if stores * items > _MAX_STREAMED:
        raise click.UsageError(f"--stores times --items is at most {_MAX_STREAMED:,}.")
    if is_streamed and calendar.has_longer_periods:
        raise click.UsageError(
            f"With --per {','.join(per)}, --stores times --items is at most {_MAX_IN_MEMORY:,}. "
            "Larger examples have only days."
        )
    _require_empty(folder)
    for country in range(countries):
        shape = items, stores, density, seed, country, first_day.weekday()
        name = f"C{country + 1:0{len(str(countries))}}"
        example = StreamedRetailer(*shape) if is_streamed else Retailer(*shape)
        series += write_example(
            example, folder, calendar, periods, f"country={name}", quantiles or (), not no_actuals
        )
    flags = f"--keys {','.join(PLACES + PRODUCTS)} --group country"
    times = counted(horizons, "horizon")
    if calendar.has_longer_periods:
        flags += " --period period --partial prorate" if calendar.is_partial else " --period period"
        *shorter, longest = (counted(len(calendar.future(kind)), kind) for kind in per)
        times = f"{', '.join(shorter)} and {longest}" if shorter else longest
    _explain(folder, series, times, flags, quantiles)


def _require_empty(folder: Path) -> None:
    if "://" in str(folder) or str(folder).startswith(("s3:", "gs:", "abfs:")):
        raise InputError(
            "Examples are written to a local folder. Copy them to a bucket afterwards."
        )
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not an empty folder. Choose a new one.")


def _explain(
    folder: Path, series: int, times: str, flags: str, quantiles: tuple[float, ...] | None
) -> None:
    if quantiles:
        flags += f" --quantiles {','.join(map(str, quantiles))}"
    paths = shlex.join([str(folder / "forecasts"), str(folder / "reconciled")])
    click.echo(f"Wrote {series:,} series over {times}. Reconcile them with:")
    click.echo(f"  nnmint reconcile {paths} {flags}")
