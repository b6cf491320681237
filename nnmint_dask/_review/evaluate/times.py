"""Puts times, which travel as text, in order."""

import math
from collections.abc import Iterable
from datetime import datetime


def in_time_order(times: Iterable[str]) -> list[str]:
    distinct = sorted(set(times))
    for order in (int, float, _instant):
        try:
            return sorted(distinct, key=order)
        except ValueError:
            continue
    return distinct


def _instant(text: str) -> tuple[str, float]:
    """Text order is right for ISO times, but for the hour that repeats when clocks go back."""
    moment = datetime.fromisoformat(text)
    return text[:10], moment.timestamp() if moment.tzinfo else -math.inf
