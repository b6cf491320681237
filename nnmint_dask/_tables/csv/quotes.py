"""Blocks of lines regrouped so that none ends inside a quoted cell.

Arrow's own streaming reader gives no line numbers, and lets a stray quote swallow the rows after
it without a word. So it is handed blocks whose quotes are known to close.
"""

import re
from collections.abc import Iterable, Iterator

from nnmint_dask._errors import InputError
from nnmint_dask._tables.csv.faults import fault, shown
from nnmint_dask._tables.csv.source import MAX_ROW_CHARACTERS

_INSIDE_QUOTES = r'[^"]*+(?:""[^"]*+)*+'
_UNFINISHED_CELL = re.compile(f'"{_INSIDE_QUOTES}')


def whole_rows(
    blocks: Iterable[tuple[int, str]], delimiter: str, name: str
) -> Iterator[tuple[int, str]]:
    """Yield the first line number and the text of blocks that end where a row does."""
    held, held_line, opening = "", 0, 0
    for line, text in blocks:
        if held:
            line, text, held = held_line, held + text, ""
        if '"' in text:
            text = _without_spaces_before_quotes(text, delimiter)
            opening = _closed_length(text, delimiter)
            if opening < len(text):
                if not _UNFINISHED_CELL.fullmatch(text, opening):
                    raise _unclosed(text, opening, line, name)
                cut = _last_row_start(text, opening, delimiter)
                held, held_line = text[cut:], line + text.count("\n", 0, cut)
                text, opening = text[:cut], opening - cut
                if len(held) > MAX_ROW_CHARACTERS:
                    raise _unclosed(held, opening, held_line, name)
        if text:
            yield line, text
    if held:
        raise _unclosed(held, opening, held_line, name)


def _without_spaces_before_quotes(text: str, delimiter: str) -> str:
    """Mend `a, "b, c"`, in which Arrow would take the quotes as part of the text."""
    if delimiter == " " or ' "' not in text:
        return text
    cell_start = rf"(?<![^{re.escape(delimiter)}\n])"
    return re.sub(rf'{cell_start} *+("{_INSIDE_QUOTES}"?)', r"\1", text)


def _closed_length(text: str, delimiter: str) -> int:
    """Return the position of the first quote that opens a cell and is not closed, or the end."""
    ends = re.escape(delimiter) + r"\n"
    quoted_cell = rf'(?<![^{ends}])"{_INSIDE_QUOTES}"(?= *[{ends}])'
    quoted_word = rf'(?<![^{ends}])"(?:[^"\n]|"")*+"'  # "Best" milk
    inner_quote = rf'(?<=[^{ends}])"'  # 5" nails
    closed = re.match(rf'[^"]*+(?:(?:{quoted_cell}|{quoted_word}|{inner_quote})[^"]*+)*+', text)
    return closed.end() if closed else 0


def _last_row_start(text: str, position: int, delimiter: str) -> int:
    """Step back over lines, since earlier cells of the row may hold line breaks too."""
    while True:
        start = text.rfind("\n", 0, position) + 1
        position = _closed_length(text[:start], delimiter)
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
