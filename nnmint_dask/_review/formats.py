"""Numbers and labels as people read them."""

import math

from nnmint_dask._errors import counted

ABSENT = "–"


def amount(value: float | None, sign: str = "") -> str:
    """Three significant digits at least, and every whole digit of an everyday number."""
    if value is None or math.isnan(value):
        return ABSENT
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e13:
        return f"{value:{sign}.2e}"
    return f"{value:{sign},.{max(2 - math.floor(math.log10(abs(value))), 0)}f}"


def percent(value: float | None, sign: str = "") -> str:
    if value is None or not math.isfinite(value):
        return ABSENT
    return "0.0%" if round(value, 1) == 0 else f"{value:{sign},.1f}%"


def share(fraction: float | None) -> str:
    return percent(None if fraction is None else 100 * fraction)


def percent_of(part: float, whole: float) -> float | None:
    return 100 * part / whole if whole else None


def counted_periods(count: int, kind: str) -> str:
    """Return '2 weeks', or '2 periods of 4 weeks'."""
    return counted(count, kind) if kind.isalpha() else f"{counted(count, 'period')} of {kind}"


def shortened(text: str, length: int = 160) -> str:
    """Cut the middle, since a name ends with its most specific part. Drop control characters."""
    if len(text) > length:
        text = f"{text[: length // 2]}…{text[-(length // 2) :]}"
    return "".join(character if character.isprintable() else " " for character in text)
