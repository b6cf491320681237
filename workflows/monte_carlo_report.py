"""The Monte Carlo study's tables, laid out as the paper's, and its chart."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from workflows.markdown import table
from workflows.monte_carlo_runs import HORIZONS, Experiment

_HORIZON_COLUMNS = [f"h={h}" for h in range(1, HORIZONS + 1)]
_COLOURS = {"bpv": "#0072b2", "pcg": "#e69f00", "sgp": "#cc79a7"}


def tables(experiments: Sequence[Experiment], max_iterations: int) -> str:
    parts = []
    for weights, trees in _by_weights(experiments).items():
        header = ["K", "m", "n", *_HORIZON_COLUMNS, "share"]
        parts.append(table(f"{weights}: negative bottom forecasts", header, map(_negatives, trees)))
        for start in ("base", "unconstrained"):
            header = ["K", "solver", *_HORIZON_COLUMNS, "time (ms)", "against BPV"]
            rows = [row for tree in trees for row in _efforts(tree, start, max_iterations)]
            parts.append(table(f"{weights}: iterations from the {start} forecasts", header, rows))
    parts.append(
        "* reached the iteration limit. Times are for all horizons, and include the start.\n"
        "Against BPV: the largest difference in a forecast, over the largest forecast."
    )
    return "\n".join(parts)


def draw_times(experiments: Sequence[Experiment], path: Path) -> None:
    panels = _by_weights(experiments)
    figure = Figure(figsize=(4.5 * len(panels), 3.6), layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (weights, trees) in zip(row, panels.items(), strict=True):
        for solver, start in dict.fromkeys((r.solver, r.start) for t in trees for r in t.runs):
            points = [
                (tree.n_series, run.seconds, None in run.iterations)
                for tree in trees
                for run in tree.runs
                if (run.solver, run.start) == (solver, start)
            ]
            sizes, seconds, _ = zip(*points, strict=True)
            style, label = ".--" if start == "base" else ".-", f"{solver.upper()} from {start}"
            axes.loglog(sizes, seconds, style, color=_COLOURS[solver], label=label)
            if limited := [point[:2] for point in points if point[2]]:
                axes.loglog(*zip(*limited, strict=True), "k*", label="iteration limit")
        axes.set(title=weights, xlabel="series")
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    row[0].set_ylabel(f"seconds for {HORIZONS} horizons")
    figure.savefig(path, dpi=100)


def _by_weights(experiments: Sequence[Experiment]) -> dict[str, list[Experiment]]:
    grouped: dict[str, list[Experiment]] = {}
    for experiment in experiments:
        grouped.setdefault(experiment.weights, []).append(experiment)
    return grouped


def _negatives(tree: Experiment) -> list[object]:
    share = sum(tree.negatives) / (HORIZONS * tree.n_bottom)
    return [tree.depth, tree.n_series, tree.n_bottom, *tree.negatives, f"{share:.1%}"]


def _efforts(tree: Experiment, start: str, max_iterations: int) -> Iterator[list[object]]:
    if start == "base":
        time = f"{1e3 * tree.unconstrained_seconds:.1f}"
        yield [tree.depth, "unconstrained", *[""] * HORIZONS, time, ""]
    for run in tree.runs:
        if run.start == start:
            counts = [f"{max_iterations}*" if n is None else n for n in run.iterations]
            shown = "" if run.difference is None or run.solver == "bpv" else f"{run.difference:.0e}"
            yield [tree.depth, run.solver.upper(), *counts, f"{1e3 * run.seconds:.1f}", shown]
