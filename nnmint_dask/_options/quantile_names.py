"""The names of quantile columns: those that we write, and those of forecasting libraries."""

import re
from collections.abc import Iterable
from decimal import Decimal

# Warehouses, R and spreadsheets rewrite the hyphens and points of a name.
_NUMBER = r"([0-9]+(?:[.,_][0-9]+)?)"
_GAP = "[-_. ]"
_LEVEL_ZERO = rf"(lo|hi){_GAP}[0.,_]+$"
_MEDIAN = r"(-median|_ql0\.50*|-q-50|-q-0\.50*)$"


def quantile_suffix(probability: float) -> str:
    """Return 'q10' for 0.1, and 'q97_5' for 0.975."""
    percent = (Decimal(repr(probability)) * 100).normalize()
    return f"q{percent:f}".replace(".", "_")


def model_name(value: str) -> str:
    """Return what the names of a value column's quantiles start with. It may be their median."""
    return re.sub(_MEDIAN, "", value)


def probability_named(column: str, model: str | None, any_case: bool = False) -> float | None:
    """Return the probability of a column of `model`, or with None of one that names no model."""
    flags = re.IGNORECASE if any_case else re.NOFLAG
    if model is None:
        forms = {r"(0[.,][0-9]+)": lambda p: p, rf"[pP]{_NUMBER}": lambda percent: percent / 100}
    else:
        prefix = re.escape(model) + _GAP
        forms = {
            rf"{prefix}lo{_GAP}{_NUMBER}": lambda level: (100 - level) / 200,  # statsforecast
            rf"{prefix}hi{_GAP}{_NUMBER}": lambda level: (100 + level) / 200,
            rf"{prefix}median()": lambda _: Decimal("0.5"),
            rf"{prefix}ql{_NUMBER}": lambda p: p,  # neuralforecast
            rf"{prefix}q{_GAP}{_NUMBER}": lambda q: q if q < 1 else q / 100,  # TimesFM, TimeGPT
        }
    for form, probability in forms.items():
        if match := re.fullmatch(form, column, flags):
            found = float(probability(Decimal(re.sub("[,_]", ".", match[1]) or 0)))
            return found if 0 < found < 1 else None
    return None


def find_quantile_columns(names: Iterable[str], value: str, is_alone: bool) -> dict[str, float]:
    """Return the probability of each column that holds a quantile of `value`, in rising order.

    If `value` `is_alone` and has none of its own, names in another case count, and else those
    without a model, such as p10.
    """
    names, own = [name for name in names if name != value], model_name(value)
    for model, any_case in [(own, False), *([(own, True), (None, False)] if is_alone else [])]:
        found = {name: p for name in names if (p := probability_named(name, model, any_case))}
        # A median alone says nothing of the spread, and p1, p2, p3 may be prices or periods.
        if any(p > 0.5 or (p < 0.5 and (model or name[0] == "0")) for name, p in found.items()):
            return dict(sorted(_with_one_median(found).items(), key=lambda item: item[1]))
    return {}


def _with_one_median(found: dict[str, float]) -> dict[str, float]:
    """Both ends of an interval of level 0 are the median, so they only stand in for it."""
    medians = sorted(name for name, p in found.items() if p == 0.5)
    ends = [name for name in medians if re.search(_LEVEL_ZERO, name, re.IGNORECASE)]
    spare = ends[1:] if ends == medians else ends
    return {name: p for name, p in found.items() if name not in spare}
