"""Numbers, and true and false, as people, accountants and databases spell them."""

from contextlib import suppress
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._errors import InputError
from nnmint_dask._io.csv.cells import Cells
from nnmint_dask._io.csv.text_file import Cell, shown
from nnmint_dask._spelling import spell

_NO_VALUE = pa.array(
    ["na", "n/a", "n.a.", "<na>", "#n/a", "#na", "#nv", "nan", "-nan", "null", "none", "\\n"]
)

_MARK_NAMES = {".": "point", ",": "comma"}
_GROUPERS = " '’\xa0\u2009\u202f"
_CURRENCY = r"[\p{Zs}]*\p{Sc}[\p{Zs}]*"
_SIGN_SPELLINGS = (
    (rf"^([-+(−]?){_CURRENCY}|{_CURRENCY}(\)?)$", r"\1\2"),
    (r"^\((.+)\)$|^(.+)-$|^−(.+)$", r"-\1\2\3"),
)

# Excel writes the words in its own language, and pandas writes 1.0 where a column has gaps.
_TRUE = pa.array(["true", "t", "yes", "y", "1", "1.0", "1,0", "wahr", "vrai", "verdadero"])
_FALSE = pa.array(["false", "f", "no", "n", "0", "0.0", "0,0", "falsch", "faux", "falso"])


def parse_numbers(text: pa.StringArray, mark: str) -> tuple[pa.DoubleArray, pa.BooleanArray]:
    """Return the values under one decimal mark, and which cells are not numbers under it."""
    values = _plain_numbers(text, mark)
    if values is None:
        text = pc.if_else(pc.is_in(pc.ascii_lower(text), _NO_VALUE), None, text)
        values = _plain_numbers(text, mark)
    if values is None:
        values = _formatted_numbers(text, mark)
    unreadable = pc.and_(pc.is_valid(text), pc.is_null(values))
    return pc.if_else(pc.is_nan(values), None, values), unreadable


def _plain_numbers(text: pa.StringArray, mark: str) -> pa.DoubleArray | None:
    """The usual case, many times faster than the patterns."""
    if mark == ",":
        if pc.match_substring(text, ".").true_count:
            return None
        text = pc.replace_substring(text, ",", ".")
    with suppress(pa.ArrowInvalid):
        # A cast that fails is slow, as it goes on to describe every bad value.
        text.slice(0, 100).cast(pa.float64())
        return text.cast(pa.float64())
    return None


def _formatted_numbers(text: pa.StringArray, mark: str) -> pa.DoubleArray:
    for pattern, replacement in _SIGN_SPELLINGS:
        text = pc.replace_substring_regex(text, pattern, replacement)
    grouper = f"[{_GROUPERS}{',' if mark == '.' else '.'}]"
    thousands = rf"[1-9]\d{{0,2}}({grouper}\d{{3}})+"
    lakhs = rf"[1-9]\d?({grouper}\d\d)+{grouper}\d{{3}}"
    digits = rf"(\d+|{thousands}|{lakhs})([{mark}]\d*)?|[{mark}]\d+"
    number = rf"(?i)^[-+]?(({digits})(e[-+]?\d+)?|inf|infinity)$"
    text = pc.if_else(pc.match_substring_regex(text, number), text, None)
    text = pc.replace_substring(pc.replace_substring_regex(text, grouper, ""), mark, ".")
    return text.cast(pa.float64())


def without_percent_signs(cells: Cells, column: str | None) -> Cells:
    if column not in cells.names:
        return cells
    columns = [cells.column(place) for place in range(len(cells.names))]
    place = cells.names.index(column)
    columns[place] = pc.replace_substring_regex(columns[place], r"(\d)\p{Zs}*[%％](\)?)$", r"\1\2")
    return replace(cells, values=pa.concat_arrays(columns))


class DecimalSurvey:
    """Finds the one decimal mark under which every number of a file can be read."""

    def __init__(self, name: str, option: str | None, delimiter: str) -> None:
        self._name = name
        self._delimiter = delimiter
        self._marks = [option] if option else [".", ","]
        self._ruled_out_by: Cell | None = None
        self._ambiguous: Cell | None = None

    def see(self, cells: Cells) -> None:
        unreadable = {
            mark: cell
            for mark in self._marks
            if (cell := cells.first(parse_numbers(cells.values, mark)[1]))
        }
        for mark, cell in sorted(unreadable.items(), key=lambda failure: failure[1]):
            if self._marks == [mark]:
                raise self._unreadable(cell, mark)
            self._marks.remove(mark)
            self._ruled_out_by = cell
        if len(self._marks) > 1 and not self._ambiguous:
            # Between commas, 1.234 has a decimal point: decimal commas go with semicolons.
            doubtful = "," if self._delimiter == "," else "[.,]"
            in_number = pc.match_substring_regex(cells.values, rf"\d{doubtful}\d")
            self._ambiguous = cells.first(in_number)

    def mark(self) -> str:
        if len(self._marks) > 1 and self._ambiguous:
            cell = self._ambiguous
            point, comma = (parse_numbers(pa.array([cell.value]), mark)[0][0] for mark in ".,")
            raise cell.fault(
                self._name,
                f"could be {point.as_py():g} or {comma.as_py():g}, and no other number in the file "
                f"shows its decimal mark. Pass {spell('decimal', '.')} for the first, or "
                f"{spell('decimal', ',')} for the second.",
            )
        return self._marks[0]

    def _unreadable(self, cell: Cell, mark: str) -> InputError:
        other = "," if mark == "." else "."
        if parse_numbers(pa.array([cell.value]), other)[1].true_count:
            return cell.fault(
                self._name, "is not a number. Correct it, or leave it empty if there is no value."
            )
        misfit = f"is not a number with a decimal {_MARK_NAMES[mark]}"
        if witness := self._ruled_out_by:
            return cell.fault(
                self._name,
                f"{misfit}, which {shown(witness.value)} on {witness.where} has. "
                "Write all numbers with one decimal mark.",
            )
        remedy = f"Pass {spell('decimal', other)} or leave the option out."
        return cell.fault(self._name, f"{misfit}. {remedy}")


def parse_switches(cells: Cells, name: str) -> pa.BooleanArray:
    words = pc.ascii_lower(cells.values)
    is_true = pc.is_in(words, _TRUE)
    is_switch = pc.or_(is_true, pc.is_in(words, _FALSE))
    is_empty = pc.or_(pc.is_null(words), pc.is_in(words, _NO_VALUE))
    if cell := cells.first(pc.invert(pc.or_(is_switch, is_empty))):
        raise cell.fault(
            name, "is neither true nor false. Write true or false, 1 or 0, or yes or no."
        )
    return pc.if_else(is_switch, is_true, None)
