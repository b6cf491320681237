"""Finds the longer periods that shorter ones fill exactly, so that their values can be summed."""

from collections.abc import Sequence

from nnmint_dask._calendar.periods import Period, wall


def tiles(windows: Sequence[Period], shorter: Sequence[Period]) -> list[list[int]]:
    """Return the places in `shorter` of those that fill each window, or none if it has a gap."""
    starting = {period.start: k for k, period in enumerate(shorter)}
    found = []
    for window in windows:
        time, filling = window.start, []
        while time < window.end and time in starting:
            filling.append(starting[time])
            time = shorter[filling[-1]].end
        found.append(filling if time == window.end else [])
    return found


def whole_periods(like: Period, shorter: Sequence[Period]) -> list[Period]:
    """Return the latest periods of that kind and phase that are filled, and do not overlap."""
    kind, ends = like.kind, {wall(period.end): period.end for period in shorter}
    candidates = []
    for start in sorted({period.start for period in shorter}):
        if Period(start, start, kind).phase == like.phase:
            end = kind.after(start) if kind.unit == "minute" else ends.get(kind.after(wall(start)))
            candidates += [Period(start, end, kind)] if end else []
    kept: list[Period] = []
    for period, filling in zip(candidates[::-1], tiles(candidates[::-1], shorter), strict=True):
        if filling and (not kept or period.end <= kept[-1].start):
            kept.append(period)
    return kept[::-1]
