"""Line charts over time, as images that a page can hold."""

import base64
import io
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from nnmint_dask._review.formats import shortened

MAX_POINTS = 200
LINES: dict[str, dict[str, Any]] = {
    "base": {"color": "#d9730d", "linestyle": "--", "marker": "o", "markersize": 2.5},
    "reconciled": {"color": "#1f5fa8", "marker": "o", "markersize": 2.5},
    "actual": {"color": "#222222", "linestyle": "none", "marker": "x", "markersize": 4},
}
_STYLE = {
    "text.parse_math": False,  # a time may hold $
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "svg.hashsalt": "nnmint",
    "font.size": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#999999",
    "lines.linewidth": 1.3,
}
_INCHES_PER_LABEL = 1.15


def line_chart(times: Sequence[str], lines: Mapping[str, Sequence[float]], width: float) -> str:
    """Return a data URL. As an image, the SVG can neither run scripts nor clash with others."""
    step = math.ceil(len(times) / MAX_POINTS)
    times, svg = times[::step], io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((width, 1.8), layout="constrained")
        axes = figure.add_subplot()
        for name, values in lines.items():
            axes.plot(np.array(values[::step], float), **LINES[name])
        ticks = range(0, len(times), math.ceil(len(times) / int(width / _INCHES_PER_LABEL)))
        axes.set_xticks(ticks, [shortened(times[tick], 20) for tick in ticks])
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
        axes.locator_params(axis="y", nbins=4)
        axes.grid(axis="y", color="#e8e8e8")
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
