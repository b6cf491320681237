"""One written date, with or without a time of day, under each order of its parts."""

import re
from contextlib import suppress
from datetime import datetime

DAY_FIRST, MONTH_FIRST, YEAR_FIRST = ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
MONTHS = {
    name[:letters]: number for number, name in enumerate(_MONTH_NAMES, 1) for letters in (3, 4, 9)
}
_CLOCK = (
    r"(?:(?:T|,?\s+)(?P<hour>\d\d?)(?::(?P<minute>\d\d))?"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})0*)?)?"
    r"\s*(?P<half>[AP]M)?\s*(?:(?P<utc>Z|UTC|GMT)?(?P<offset>[-+]\d\d(?::?\d\d)?)?))?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_MONTH_NAME = rf"(?P<m>{'|'.join(MONTHS)})\.?"


def _spelling(date: str) -> re.Pattern[str]:
    return re.compile(_WEEKDAY + date + _CLOCK, re.IGNORECASE)


_IN_ANY_ORDER = (
    _spelling(r"(?P<y>\d{4})[-/.年] ?(?P<m>\d\d?)[-/.月] ?(?P<d>\d\d?)[.日]?"),
    _spelling(rf"{_DAY}\.?[-/ ]?{_MONTH_NAME}[-/, ]*{_YEAR}"),
    _spelling(rf"{_MONTH_NAME}[-/ ]{_DAY}[-/, ]+{_YEAR}"),
    _spelling(rf"(?P<y>\d{{4}})[-/ ]{_MONTH_NAME}[-/ ]{_DAY}"),
)
_IN_ORDER = {
    DAY_FIRST: _spelling(rf"(?P<d>\d\d?)[-/.] ?(?P<m>\d\d?)[-/.] ?{_YEAR}"),
    MONTH_FIRST: _spelling(rf"(?P<m>\d\d?)[-/.] ?(?P<d>\d\d?)[-/.] ?{_YEAR}"),
    YEAR_FIRST: _spelling(r"(?P<y>\d\d)[-/](?P<m>\d\d)[-/](?P<d>\d\d)"),
}


def looks_like_date(text: str) -> bool:
    return any(spelling.fullmatch(text) for spelling in (*_IN_ANY_ORDER, *_IN_ORDER.values()))


def parse_date(text: str, order: str) -> datetime | None:
    """Return the moment, or None if the text is not one when its parts are in that order."""
    for spelling in (*_IN_ANY_ORDER, _IN_ORDER[order]):
        if parts := spelling.fullmatch(text):
            with suppress(ValueError):
                return _moment(parts)
    return None


def format_of(text: str, order: str) -> str:
    """Return the `date_format` that reads a date of three numbers in that order."""
    parts = _IN_ORDER[order].fullmatch(text)
    codes = {"d": "%d", "m": "%m", "y": "%y", "minute": "%M", "second": "%S", "fraction": "%f"}
    if parts:
        codes |= {"hour": "%I" if parts["half"] else "%H", "half": "%p", "offset": "%z"}
        if len(parts["y"]) == 4:
            codes["y"] = "%Y"
        for part in sorted(filter(parts.group, codes), key=parts.start, reverse=True):
            text = text[: parts.start(part)] + codes[part] + text[parts.end(part) :]
    return text


def _moment(parts: re.Match[str]) -> datetime:
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 1900 if year >= 69 else 2000  # as POSIX has it, and so `date_format`
    month = MONTHS.get(parts["m"].lower()) or int(parts["m"])
    hour, minute, second = (int(parts[part] or 0) for part in ("hour", "minute", "second"))
    if parts["half"] and hour <= 12:
        hour = hour % 12 + (12 if parts["half"].upper() == "PM" else 0)
    zone = parts["offset"] or ("Z" if parts["utc"] else "")
    return datetime.fromisoformat(
        f"{year:04}-{month:02}-{int(parts['d']):02}"
        f"T{hour:02}:{minute:02}:{second:02}.{parts['fraction'] or 0}{zone}"
    )
