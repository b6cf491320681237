"""What a time column holds: dates, timestamps, whole numbers or labels.

A file has few distinct times, so each is read once in Python. Arrow's strptime would turn
31 February into March.
"""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._errors import InputError, OptionError
from nnmint_dask._io.csv.cells import Cells
from nnmint_dask._io.csv.dialect import KnownColumns
from nnmint_dask._io.csv.text_file import Cell, shown
from nnmint_dask._spelling import spell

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

MAX_DISTINCT_TIMES = 500_000

_WHOLE_NUMBER = re.compile(r"[-+]?[0-8]?\d{1,18}([.,]0+)?")  # within 64 bits
_SERIAL = re.compile(r"\d{1,6}([.,]\d+)?")
_COMPACT_DATE = re.compile(r"(19|20|21)\d{6}")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_SERIAL_ZERO = datetime(1899, 12, 30)
_LIKELY_SERIALS = (datetime(1980, 1, 1), datetime(2070, 1, 1))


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


@dataclass(frozen=True)
class Times:
    """The meaning of each distinct text in a time column."""

    type: pa.DataType
    meanings: Mapping[str, date | int | str]

    def convert(self, text: pa.StringArray) -> pa.Array:
        encoded = text.dictionary_encode()
        distinct = [self.meanings[written] for written in encoded.dictionary.to_pylist()]
        return pa.array(distinct, self.type).take(encoded.indices)


class TimeSurvey:
    """Collects a column's distinct times, and then finds the one reading that fits them all."""

    def __init__(
        self, name: str, column: str, date_format: str | None, columns: KnownColumns
    ) -> None:
        _check_format(date_format)
        self._name = name
        self._column = column
        self._format = date_format
        self._timestamps, self._keeps_offsets = columns.timestamps, columns.keeps_offsets
        self._first_lines: dict[str, int] = {}

    def see(self, cells: Cells) -> None:
        distinct = pc.unique(cells.values).drop_null()
        first_rows = pc.index_in(distinct, cells.values).to_numpy()
        for text, line in zip(distinct.to_pylist(), cells.lines[first_rows], strict=True):
            self._first_lines.setdefault(text, int(line))
            if len(self._first_lines) > MAX_DISTINCT_TIMES:
                raise self._fault(
                    text,
                    f"passes the limit of {MAX_DISTINCT_TIMES:,} distinct times in a CSV file. "
                    f"Check {spell('time')}, or use Parquet.",
                )

    def times(self) -> Times:
        texts = self._first_lines
        if not texts:
            return Times(pa.date32(), {})
        if self._format == "text":
            return self._labels()
        if self._format:
            return self._as_told(self._format)
        if any(map(looks_like_date, texts)):
            return self._typed(self._dates())
        if all(map(_is_likely_serial, texts)):
            text = next(iter(texts))
            raise self._fault(
                text,
                f"could be a number, or a spreadsheet's serial number for {_serial(text):%Y-%m-%d}"
                f". Pass {spell('date_format', 'excel')} for dates, or "
                f"{spell('date_format', 'integer')} for numbers.",
            )
        if all(map(_COMPACT_DATE.fullmatch, texts)):
            moments = self._read(partial(_formatted, date_format="%Y%m%d"))
            if not isinstance(moments, str):
                return self._typed(moments)
        return self._integers() if all(map(_WHOLE_NUMBER.fullmatch, texts)) else self._labels()

    def _as_told(self, date_format: str) -> Times:
        """ISO dates are read too, unless the format has its own reading of them."""
        texts = self._first_lines
        if date_format == "integer":
            misfit = next((text for text in texts if not _WHOLE_NUMBER.fullmatch(text)), None)
            if misfit is None:
                return self._integers()
        else:
            parse = (
                _serial if date_format == "excel" else partial(_formatted, date_format=date_format)
            )
            # They may be a sheet's date cells, or the option may be meant for another file.
            iso = {t: parse_date(t, YEAR_FIRST) for t in texts if _ISO_DATE.match(t)}
            others = {} if any(map(parse, iso)) else iso
            moments = self._read(lambda text: parse(text) or others.get(text))
            if not isinstance(moments, str):
                return self._typed(moments)
            misfit = moments
        raise self._fault(
            misfit,
            f"does not fit {spell('date_format', date_format)}. Correct the one or the other.",
        )

    def _dates(self) -> dict[str, datetime]:
        readings: dict[str, dict[str, datetime]] = {}
        misfits = []
        for order in ORDERS:
            moments = self._read(partial(parse_date, order=order))
            if isinstance(moments, str):
                misfits.append(moments)
            else:
                readings[order] = moments
                if all(map(_ISO_DATE.match, moments)):
                    break
        if not readings:
            raise self._no_order_fits(misfits)

        (order, moments), *rivals = readings.items()
        for text, moment in moments.items():
            # Where dates are written with dots, the day comes first.
            if order == DAY_FIRST and re.match(r"\d\d?\.", text):
                continue
            if any(rival[text] != moment for _, rival in rivals):
                choices = " or ".join(
                    f"{spell('date_format', format_of(text, order))} for {reading[text]:%d %B %Y}"
                    for order, reading in readings.items()
                )
                raise self._fault(
                    text,
                    "is ambiguous: no date in the file shows which part is the day. "
                    f"Pass {choices}.",
                )
        return moments

    def _no_order_fits(self, misfits: list[str]) -> InputError:
        text = max(misfits, key=self._first_lines.__getitem__)
        for order, misfit in zip(ORDERS, misfits, strict=True):
            if parse_date(text, order):
                return self._fault(
                    text,
                    f"has its day and month in another order than {shown(misfit)} on line "
                    f"{self._first_lines[misfit]}. Write all dates in one way.",
                )
        return self._fault(
            text,
            f"is not a valid date. Correct it, give its spelling with {spell('date_format')}, "
            f"or pass {spell('date_format', 'text')} to keep times as labels.",
        )

    def _read(self, parse: Callable[[str], datetime | None]) -> dict[str, datetime] | str:
        """Return the moment of every text, or else the first text that has none."""
        moments = {}
        for text in self._first_lines:
            moment = parse(text)
            if moment is None:
                return text
            moments[text] = moment
        return moments

    def _typed(self, moments: dict[str, datetime]) -> Times:
        if self._keeps_offsets and all(moment.tzinfo for moment in moments.values()):
            return Times(pa.string(), {text: at.isoformat(" ") for text, at in moments.items()})
        if not self._timestamps and all(moment.time() == time.min for moment in moments.values()):
            return Times(pa.date32(), {text: moment.date() for text, moment in moments.items()})
        local = [text for text, moment in moments.items() if moment.tzinfo is None]
        if local and len(local) < len(moments):
            raise self._fault(
                local[0], "has no time zone, but other times have one. Give all or none a zone."
            )
        return Times(pa.timestamp("us", None if local else "UTC"), moments)

    def _integers(self) -> Times:
        texts = self._first_lines
        return Times(pa.int64(), {text: int(re.split("[.,]", text)[0]) for text in texts})

    def _labels(self) -> Times:
        return Times(pa.string(), {text: text for text in self._first_lines})

    def _fault(self, text: str, problem: str) -> InputError:
        return Cell(self._first_lines[text], self._column, text).fault(self._name, problem)


def _check_format(date_format: str | None) -> None:
    if date_format is None or date_format in ("excel", "integer", "text"):
        return
    if re.search("%[UW]", date_format) and not re.search("%[aAuw]", date_format):
        # strptime ignores a week without a weekday, which would merge a year's weeks.
        raise OptionError(
            f"{spell('date_format', date_format)} has a week but no weekday. "
            "Leave the option out, and weeks are kept as labels.",
            "date_format",
        )
    with suppress(ValueError, re.error):
        datetime.strptime(datetime(2027, 1, 4, tzinfo=UTC).strftime(date_format), date_format)
        if "%" in date_format:
            return
    raise OptionError(
        f"{spell('date_format')} cannot be '{date_format}'. "
        "Give a pattern such as %d/%m/%Y, or one of excel, integer and text.",
        "date_format",
    )


def _formatted(text: str, date_format: str) -> datetime | None:
    try:
        return datetime.strptime(text, date_format)
    except ValueError:
        return None


def _serial(text: str) -> datetime | None:
    if not _SERIAL.fullmatch(text):
        return None
    # A fraction of a day is written with too few digits to be exact below a second.
    return _SERIAL_ZERO + timedelta(seconds=round(float(text.replace(",", ".")) * 86_400))


def _is_likely_serial(text: str) -> bool:
    moment = _serial(text)
    return moment is not None and _LIKELY_SERIALS[0] <= moment < _LIKELY_SERIALS[1]
