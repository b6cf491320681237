"""Draws the headline figures of a run."""

from pathlib import Path

from matplotlib.figure import Figure

_PANELS = {
    ": times faster, solver alone": "Times faster than MinTraceSparse:\nsolver alone",
    ": times faster, with preparation": "Times faster than MinTraceSparse:\nwith preparation",
    ": time over the floor's": "Whole command:\ntime over copying the files",
}


def draw(figures: dict[str, float], path: Path) -> None:
    figure = Figure(figsize=(11, 2.4), layout="constrained")
    for axes, (ending, title) in zip(
        figure.subplots(1, len(_PANELS)), _PANELS.items(), strict=True
    ):
        shown = {k.removesuffix(ending): v for k, v in figures.items() if k.endswith(ending)}
        bars = axes.barh(list(shown), list(shown.values()), height=0.6, color="#2b6a9b")
        axes.bar_label(
            bars, [f"{v:,.0f}×" if v > 10 else f"{v:.2f}×" for v in shown.values()], padding=3
        )
        axes.set_title(title, loc="left", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
        axes.margins(x=0.25)
        axes.invert_yaxis()
    figure.savefig(path, dpi=110)
