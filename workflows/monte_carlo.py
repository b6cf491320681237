"""The paper's Monte Carlo study of BPV, PCG and SGP: `python -m workflows.monte_carlo OUTPUT`."""

import json
from dataclasses import asdict, replace
from pathlib import Path

import click
from threadpoolctl import threadpool_limits

from nnmint_dask._examples.tree import MAX_LEVELS
from workflows.monte_carlo_report import draw_times, tables
from workflows.monte_carlo_runs import WEIGHTS, Settings, run_experiment

_QUICK_LEVELS = 5


@click.command(context_settings={"show_default": True})
@click.argument("output", type=click.Path(file_okay=False, path_type=Path))
@click.option("--quick", is_flag=True, help=f"At most {_QUICK_LEVELS} levels, timed once.")
@click.option("--levels", type=click.IntRange(1, MAX_LEVELS), default=MAX_LEVELS, help="Largest K.")
@click.option("--weights", type=click.Choice(WEIGHTS), multiple=True, default=WEIGHTS)
@click.option("--repeats", type=click.IntRange(1), default=3, help="Times are their median.")
@click.option("--max-iterations", type=click.IntRange(1), default=10_000, help="For PCG and SGP.")
@click.option(
    "--tolerance",
    type=click.FloatRange(0, min_open=True),
    help="One tolerance for all solvers, in place of their defaults.",
)
@click.option("--seed", type=click.IntRange(0), default=0)
def main(
    output: Path,
    quick: bool,
    levels: int,
    weights: tuple[str, ...],
    repeats: int,
    max_iterations: int,
    tolerance: float | None,
    seed: int,
) -> None:
    """Print the paper's tables, and write tables.md, results.json and times.png to OUTPUT."""
    if quick:
        levels, repeats = min(levels, _QUICK_LEVELS), 1
    settings = Settings(seed, repeats, max_iterations, tolerance)
    output.mkdir(parents=True, exist_ok=True)
    experiments = []
    with threadpool_limits(1):  # BLAS threads would favour the solvers that call it
        run_experiment(weights[0], 2, replace(settings, repeats=1))  # loads the kernels, untimed
        for weighting in dict.fromkeys(weights):
            for depth in range(1, levels + 1):
                click.echo(f"{weighting}, K = {depth}", err=True)
                experiments.append(run_experiment(weighting, depth, settings))

    report = tables(experiments, max_iterations)
    results = {"settings": asdict(settings), "experiments": list(map(asdict, experiments))}
    (output / "tables.md").write_text(report + "\n", encoding="utf-8")
    (output / "results.json").write_text(json.dumps(results), encoding="utf-8")
    draw_times(experiments, output / "times.png")
    click.echo(report)


if __name__ == "__main__":
    main()
