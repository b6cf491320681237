"""Charts, as images that a page can hold."""

import base64
import io
import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from nnmint_dask._review.evaluate.scores import Coverage
from nnmint_dask._review.formats import shortened

MAX_POINTS, MAX_FAN_POINTS = 200, 120
LINES: dict[str, dict[str, Any]] = {
    "base": {"color": "#d9730d", "linestyle": "--", "marker": "o", "markersize": 2.5},
    "reconciled": {"color": "#1f5fa8", "marker": "o", "markersize": 2.5},
    "plan": {"color": "#8e3ba8", "linestyle": ":", "marker": "s", "markersize": 2.5},
    "actual": {"color": "#222222", "linestyle": "none", "marker": "x", "markersize": 4},
}
_BANDS = ("#98bbe2", "#bfd5ee", "#e0ebf7")
_GRID = "#e8e8e8"
_STYLE = {
    "text.parse_math": False,  # a time may hold $
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "svg.hashsalt": "nnmint",
    "font.size": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.edgecolor": "#999999",
    "lines.linewidth": 1.3,
}
_INCHES_PER_LABEL = 1.15
_MAX_MARKERS = 40


def band_color(place: int, count: int) -> str:
    """Return the colour of one of `count` bands, which go from the narrowest to the widest."""
    return _BANDS[place + (count < len(_BANDS))]


def line_chart(
    times: Sequence[str],
    lines: Mapping[str, Sequence[float]],
    width: float,
    bands: Sequence[Sequence[tuple[float, float]]] = (),
) -> str:
    """Each of the `bands`, from the narrowest on, has its two ends at each time."""
    step = math.ceil(len(times) / (MAX_FAN_POINTS if bands else MAX_POINTS))
    times = times[::step]

    def draw(figure: Figure) -> None:
        axes = figure.add_subplot()
        for place, band in reversed(list(enumerate(bands))):
            ends, at = np.array(band[::step]), np.arange(float(len(times)))
            if len(times) == 1:  # which would give the band no width
                ends, at = np.repeat(ends, 2, axis=0), np.array([-0.2, 0.2])
                axes.set_xlim(-1, 1)
            axes.fill_between(at, *ends.T, color=band_color(place, len(bands)), linewidth=0)
        for name, values in lines.items():
            points = np.array(values[::step], float)
            # Markers take most of a long line's bytes. Points without a line need theirs.
            is_joined = name != "actual" and not np.isnan(points).any()
            every = math.ceil(len(points) / _MAX_MARKERS) if is_joined else 1
            axes.plot(points, markevery=every, **LINES[name])
        ticks = range(0, len(times), math.ceil(len(times) / int(width / _INCHES_PER_LABEL)))
        axes.set_xticks(ticks, [shortened(times[tick], 20) for tick in ticks])
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
        axes.locator_params(axis="y", nbins=4)
        axes.grid(axis="y", color=_GRID)

    return _image(draw, width, 2.3 if bands else 1.8)


def coverage_chart(
    levels: Sequence[str], intervals: Mapping[str, Sequence[Coverage]], width: float
) -> str:
    """Draw a panel for each interval, with a row for each level."""

    def draw(figure: Figure) -> None:
        panels = figure.subplots(1, len(intervals), sharey=True, squeeze=False)[0]
        rows = len(levels)
        for axes, (name, covered) in zip(panels, intervals.items(), strict=True):
            nominal = 100 * covered[0].nominal
            base, reconciled = 100 * np.array([(c.base, c.reconciled) for c in covered], float).T
            axes.axvline(nominal, color=LINES["actual"]["color"], linewidth=1)
            axes.hlines(range(rows), nominal, reconciled, color=_BANDS[1], linewidth=3)
            axes.plot(reconciled, range(rows), "o", color=LINES["reconciled"]["color"], ms=5.5)
            axes.plot(base, range(rows), "D", color=LINES["base"]["color"], ms=5.5, mfc="none")
            shown = np.concatenate([base, reconciled, [nominal - 10, nominal + 10]])
            axes.set_xlim(max(np.nanmin(shown), 0) - 3, min(np.nanmax(shown), 100) + 3)
            axes.set_title(f"Interval: {name}", fontweight="bold", fontsize=9)
            axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}%")
            axes.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
            axes.tick_params(axis="y", length=0, labelsize=9)
            axes.spines["left"].set_visible(False)
            axes.grid(axis="y", color=_GRID)
        panels[0].set_yticks(range(rows), [shortened(level, 40) for level in levels])
        panels[0].set_ylim(rows - 0.5, -0.5)
        figure.set_layout_engine("constrained", wspace=0.06)

    return _image(draw, width, 0.6 + 0.22 * len(levels))


def _image(draw: Callable[[Figure], None], width: float, height: float) -> str:
    """Return a data URL. As an image, the SVG can neither run scripts nor clash with others."""
    svg = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((width, height), layout="constrained")
        draw(figure)
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    # A hundredth of a point is exact enough for shapes, and saves bytes.
    short = re.sub(rb"<(path|use) [^>]*", _rounded, svg.getvalue())
    return f"data:image/svg+xml;base64,{base64.b64encode(short).decode()}"


def _rounded(tag: re.Match[bytes]) -> bytes:
    return re.sub(rb"(\.\d\d)\d+", rb"\1", tag[0])
