"""`make bench`."""

import tempfile
from importlib import import_module
from pathlib import Path

import click

from benchmarks import inputs
from benchmarks.chart import draw
from benchmarks.measure import RELEASE, Bench

SECTIONS = (
    "peer",
    "floor",
    "growth",
    "shards",
    "layouts",
    "weights",
    "draws",
    "periods",
    "bounds",
    "hard",
    "units",
    "overrides",
    "aggregate",
    "memory",
    "startup",
    "scheduling",
)


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice([*SECTIONS, "billion", "against"]))
@click.option("--quick", is_flag=True, help="Tiny sizes, to check that the benchmarks run.")
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True)
@click.option("--data", type=click.Path(path_type=Path), help="Keep the inputs here.")
@click.option("--chart", type=click.Path(path_type=Path), help="Draw the headline figures here.")
@click.option("--commit", default=RELEASE, show_default=True, help="For the section `against`.")
def main(
    sections: tuple[str, ...],
    quick: bool,
    repeats: int,
    data: Path | None,
    chart: Path | None,
    commit: str,
) -> None:
    """Print each figure, its threshold and what it was taken from. Needs Linux.

    The exit code is 1 if a figure is past it. With --quick no figure is judged. Two sections run
    only if they are named: `billion`, which needs 55 GB of disk, and `against`, which needs Git.
    """
    with tempfile.TemporaryDirectory() as temporary:
        folder = (data or Path(temporary)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        bench = Bench(folder, quick, 1 if quick else repeats, commit)
        # Compiling is timed apart, in `startup`.
        bench.reconcile(inputs.crossed_files(bench, 0.001, 4) / "forecasts", *inputs.RETAIL_KEYS)
        for name in sections or SECTIONS:
            section = import_module(f"benchmarks.{name}")
            print(f"{name}: {section.__doc__}", flush=True)
            section.measure(bench)
    if chart:
        draw(bench.figures, chart)
    if bench.missed:
        raise click.ClickException("\n  ".join(["These are past their thresholds:", *bench.missed]))


if __name__ == "__main__":
    main()
