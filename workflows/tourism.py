"""The paper's study of Australian tourism: `python -m workflows.tourism HISTORY OUTPUT`.

The data is from Wickramasuriya, Athanasopoulos and Hyndman (2019), JASA 114(526), 804-819.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import click
import dask
from dask.diagnostics.progress import ProgressBar
from threadpoolctl import threadpool_limits

from workflows.base_forecasts import MODELS, base_forecasts
from workflows.tourism_data import read_tourism
from workflows.tourism_report import tables
from workflows.tourism_runs import reconcile_origin

_FIRST_WINDOW = 132
_SHORTEST_WINDOW = 36  # three years, so that seasonal models can be fitted


def parse_origins(given: str, months: int) -> list[int]:
    """Read window lengths such as `132,140` or `132:228:6`, which is Python's `range`."""
    origins: set[int] = set()
    for part in given.split(","):
        try:
            numbers = [int(number) for number in part.split(":")]
            origins.update(numbers if len(numbers) == 1 else range(*numbers))
        except (TypeError, ValueError):
            raise ValueError(f"--origins cannot read '{part}'. Try 132,140 or 132:228:6.") from None
    if not origins or min(origins) < _SHORTEST_WINDOW or max(origins) >= months:
        raise ValueError(
            f"--origins {given} must give windows of {_SHORTEST_WINDOW} to {months - 1} months, "
            f"since the history has {months}."
        )
    return sorted(origins)


@click.command(context_settings={"show_default": True})
@click.argument("history", type=click.Path(exists=True, path_type=Path))
@click.argument("output", type=click.Path(file_okay=False, path_type=Path))
@click.option("--quick", is_flag=True, help="Default to ETS on Tasmania, at two origins.")
@click.option(
    "--model",
    "models",
    multiple=True,
    type=click.Choice(MODELS),
    help="May be repeated. [default: both]",
)
@click.option(
    "--origins",
    help="Training windows in months, as 132,140 or FIRST:STOP:STEP. [default: all from 132]",
)
@click.option("--state", "states", multiple=True, help="Keep only these states. [default: all]")
@click.option(
    "--cache",
    type=click.Path(file_okay=False, path_type=Path),
    help="Where fitted base forecasts are kept and reused. [default: OUTPUT/cache]",
)
@click.option("--scheduler", type=click.Choice(["threads", "processes"]), default="threads")
@click.option("--workers", type=click.IntRange(1), help="[default: every core]")
def main(
    history: Path,
    output: Path,
    quick: bool,
    models: tuple[str, ...],
    origins: str | None,
    states: tuple[str, ...],
    cache: Path | None,
    scheduler: str,
    workers: int | None,
) -> None:
    """Forecast and reconcile at each origin. Print the tables, and write OUTPUT/tables.md.

    HISTORY is a Parquet table with the columns state, zone, region, purpose, ds and y.
    """
    if find_spec("statsforecast") is None:
        raise click.ClickException('This needs statsforecast: pip install ".[studies]"')
    if quick:
        models, states = models or ("ets",), states or ("TAS",)
        origins = origins or f"{_FIRST_WINDOW},{_FIRST_WINDOW + 1}"
    try:
        data = read_tourism(history, states)
        months = data.history.shape[1]
        windows = parse_origins(origins or f"{_FIRST_WINDOW}:{months}", months)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    output.mkdir(parents=True, exist_ok=True)

    fit, shared = dask.delayed(base_forecasts), dask.delayed(data, traverse=False)
    tasks = {
        model: [
            dask.delayed(reconcile_origin)(
                shared, fit(model, data.history[:, :window], cache or output / "cache")
            )
            for window in windows
        ]
        for model in models or MODELS
    }
    with threadpool_limits(1), ProgressBar(minimum=5, dt=1, out=sys.stderr):
        (results,) = dask.compute(tasks, scheduler=scheduler, num_workers=workers, chunksize=1)

    report = "\n".join(tables(model, data, scored) for model, scored in results.items())
    (output / "tables.md").write_text(report, encoding="utf-8")
    click.echo(report)


if __name__ == "__main__":
    main()
