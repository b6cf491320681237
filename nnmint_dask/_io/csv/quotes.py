"""Blocks of lines regrouped so that none ends inside a quoted cell.

Arrow's own streaming reader gives no line numbers, and lets a stray quote swallow the rows after
it without a word. So it is handed blocks whose quotes are known to close.
"""

import re
from collections.abc import Iterable, Iterator

from nnmint_dask._errors import InputError
from nnmint_dask._io.csv.faults import fault, shown
from nnmint_dask._io.csv.text_file import MAX_ROW_CHARACTERS

_DOUBLED = r'[^"]*+(?:""[^"]*+)*+'  # what stands between a cell's quotes
_ESCAPED = r'[^"\\]*+(?:(?:""|\\[\s\S])[^"\\]*+)*+'


class BackslashEscapes(Exception):
    """A row makes sense only if a backslash escapes a quote, as Spark has it."""


def whole_rows(
    blocks: Iterable[tuple[int, str]], delimiter: str, backslashes: bool, name: str
) -> Iterator[tuple[int, str]]:
    """Yield the first line number and the text of blocks that end where a row does.

    With `backslashes`, the quotes that they escape come out doubled.
    """
    inside = _ESCAPED if backslashes else _DOUBLED
    held, held_line, opening = "", 0, 0
    for line, text in blocks:
        if held:
            line, text, held = held_line, held + text, ""
        if '"' in text:
            text = _without_spaces_before_quotes(text, delimiter, inside)
            if not backslashes and "\\" in text and _needs_backslashes(text, delimiter):
                raise BackslashEscapes
            opening = _closed_length(text, delimiter, inside)
            if opening < len(text):
                if not re.compile(f'"{inside}').fullmatch(text, opening):
                    raise _unclosed(text, opening, line, name)
                cut = _last_row_start(text, opening, delimiter, inside)
                held, held_line = text[cut:], line + text.count("\n", 0, cut)
                text, opening = text[:cut], opening - cut
                if len(held) > MAX_ROW_CHARACTERS:
                    raise _unclosed(held, opening, held_line, name)
        if text:
            yield line, _unescaped(text, delimiter) if backslashes else text
    if held:
        raise _unclosed(held, opening, held_line, name)


def _quoted_cell(delimiter: str, inside: str) -> str:
    ends = re.escape(delimiter) + r"\n"
    return rf'(?<![^{ends}])"{inside}"(?= *[{ends}])'


def _needs_backslashes(text: str, delimiter: str) -> bool:
    """Whether the first row that breaks the rule of doubled quotes keeps that of escaped ones."""
    sound = re.match(rf'(?:[^"]++|{_quoted_cell(delimiter, _DOUBLED)})*+', text)
    start = text.rfind("\n", 0, sound.end() if sound else 0) + 1
    row = re.compile(rf'(?:[^"\n]++|{_quoted_cell(delimiter, _ESCAPED)})*+\n').match(text, start)
    return row is not None and '\\"' in row[0]


def _unescaped(text: str, delimiter: str) -> str:
    """Outside quotes, Spark leaves a backslash as it is."""

    def doubled(cell: re.Match[str]) -> str:
        return "\\".join(part.replace('\\"', '""') for part in cell[0].split("\\\\"))

    return re.sub(_quoted_cell(delimiter, _ESCAPED), doubled, text) if "\\" in text else text


def _without_spaces_before_quotes(text: str, delimiter: str, inside: str) -> str:
    """Mend `a, "b, c"`, in which Arrow would take the quotes as part of the text."""
    if delimiter == " " or ' "' not in text:
        return text
    cell_start = rf"(?<![^{re.escape(delimiter)}\n])"
    return re.sub(rf'{cell_start} *+("{inside}"?)', r"\1", text)


def _closed_length(text: str, delimiter: str, inside: str) -> int:
    """Return the position of the first quote that opens a cell and is not closed, or the end."""
    ends = re.escape(delimiter) + r"\n"
    allowed = _quoted_cell(delimiter, inside)
    if inside == _DOUBLED:  # people write these, and Spark does not
        quoted_word = rf'(?<![^{ends}])"(?:[^"\n]|"")*+"'  # "Best" milk
        inner_quote = rf'(?<=[^{ends}])"'  # 5" nails
        allowed += f"|{quoted_word}|{inner_quote}"
    closed = re.match(rf'[^"]*+(?:(?:{allowed})[^"]*+)*+', text)
    return closed.end() if closed else 0


def _last_row_start(text: str, position: int, delimiter: str, inside: str) -> int:
    """Step back over lines, since earlier cells of the row may hold line breaks too."""
    while True:
        start = text.rfind("\n", 0, position) + 1
        position = _closed_length(text[:start], delimiter, inside)
        if position == start:
            return start


def _unclosed(text: str, opening: int, first_line: int, name: str) -> InputError:
    cell = text[opening : text.index("\n", opening)]
    return fault(
        name,
        first_line + text.count("\n", 0, opening),
        f"the quote that opens {shown(cell)} is not closed at the end of a cell. "
        'Close it, or write a quote that is part of the text as "" within quotes.',
    )
