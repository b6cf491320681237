"""The rows below the header, split by Arrow into trimmed text.

Arrow's own streaming reader gives no line numbers, and lets a stray quote swallow the rows after
it without a word. So it is handed blocks whose quotes are known to close.
"""

import re
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
from numpy.typing import NDArray

from nnmint_dask._errors import InputError, counted
from nnmint_dask._io.csv.dialect import Dialect
from nnmint_dask._io.csv.text_file import MAX_ROW_CHARACTERS, PADDING, Cell, TextFile, fault, shown
from nnmint_dask._spelling import spell

BLOCK_CHARACTERS = 2**20

# Each column of a block has a fixed cost, so wide tables get longer blocks.
_CHARACTERS_PER_COLUMN = 2**10
_MAX_BLOCK_CHARACTERS = 2**23
# What database shells print below a result, and the fence around text copied from Markdown.
_FOOTER = re.compile(r"\(\d+ rows?( affected)?\)|\d+ rows? selected\.|```")

_DOUBLED = r'[^"]*+(?:""[^"]*+)*+'  # what stands between a cell's quotes
_ESCAPED = r'[^"\\]*+(?:(?:""|\\[\s\S])[^"\\]*+)*+'


@dataclass(frozen=True)
class Cells:
    """A block of rows as one array, column after column, so that wide tables take few calls."""

    values: pa.StringArray  # null where a cell is empty
    names: Sequence[str]
    lines: NDArray[np.int64]  # the line on which each row starts
    places: pa.Array | None = None  # each row in words, where rows are no lines of a file

    def column(self, place: int) -> pa.StringArray:
        return self.values.slice(place * len(self.lines), len(self.lines))

    def select(self, places: Sequence[int]) -> "Cells":
        values = pa.concat_arrays([self.column(place) for place in places])
        return Cells(values, [self.names[place] for place in places], self.lines)

    def grid(self, mask: pa.BooleanArray) -> NDArray[np.bool_]:
        """Return a mask over `values` in the shape (columns, rows), with null as false."""
        flat = pc.fill_null(mask, False).to_numpy(zero_copy_only=False)
        return flat.reshape(len(self.names), len(self.lines))

    def first(self, mask: pa.BooleanArray) -> Cell | None:
        """Return the first cell, in reading order, for which the mask is true."""
        if not mask.true_count:
            return None
        row, place = divmod(int(self.grid(mask).T.argmax()), len(self.names))
        value, words = self.column(place)[row].as_py(), self.places and self.places[row].as_py()
        return Cell(int(self.lines[row]), self.names[place], value, words or "")


def read_cells(
    file: TextFile, dialect: Dialect, names: Sequence[str]
) -> Generator[Cells, None, None]:
    """Yield the data rows in blocks, one pass over the file."""
    for_width = min(dialect.width * _CHARACTERS_PER_COLUMN, _MAX_BLOCK_CHARACTERS)
    characters = max(BLOCK_CHARACTERS, for_width) if dialect.width > 100 else BLOCK_CHARACTERS
    with closing(file.blocks(characters)) as blocks:
        below_header = _from_line(blocks, dialect.first_data_line)
        rows = _whole_rows(below_header, dialect.delimiter, dialect.backslashes, file.name)
        for line, text in rows:
            cells = data_rows(_split(text, line, dialect, file.name), dialect, file.name)
            if len(cells.lines):
                yield Cells(cells.values, names, cells.lines)


def _from_line(blocks: Iterable[tuple[int, str]], first: int) -> Iterator[tuple[int, str]]:
    for line, text in blocks:
        if line < first:
            line, text = first, text.split("\n", first - line)[-1]
        if text:
            yield line, text


def _split(text: str, first_line: int, dialect: Dialect, name: str) -> Cells:
    misfits: list[arrow_csv.InvalidRow] = []

    def is_filler(row: arrow_csv.InvalidRow) -> bool:
        content = row.text.strip(PADDING + dialect.delimiter + '"')
        return not content or _FOOTER.fullmatch(content) is not None

    def note_misfit(row: arrow_csv.InvalidRow) -> str:
        misfits.append(row)
        return "skip"

    # A copy that Arrow owns, since its threads may let go of it while Python shuts down.
    data = pa.BufferOutputStream()
    data.write(text.encode())
    names = [str(place) for place in range(dialect.width)]
    buffer = data.getvalue()

    def parse(keep_going: bool) -> pa.Table:
        return arrow_csv.read_csv(
            buffer,
            arrow_csv.ReadOptions(
                column_names=names, use_threads=False, block_size=buffer.size + 1
            ),
            arrow_csv.ParseOptions(
                delimiter=dialect.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=note_misfit if keep_going else None,
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )

    try:
        table = parse(keep_going=False)
    except pa.ArrowInvalid:
        table = parse(keep_going=True)
    chunks = [chunk for column in table.columns for chunk in column.chunks]
    values = pa.concat_arrays(chunks) if chunks else pa.array([], pa.string())

    # Empty lines are kept as rows, so only quoted line breaks set rows and lines apart.
    heights = np.ones(table.num_rows + len(misfits), np.int64)
    fitting = np.delete(np.arange(len(heights)), [row.number - 1 for row in misfits])
    if len(heights) != text.count("\n"):
        breaks = pc.count_substring(values, "\n").to_numpy()
        heights[fitting] += breaks.reshape(dialect.width, table.num_rows).sum(axis=0)
    lines = first_line + np.cumsum(heights) - heights

    for row in misfits:
        if not is_filler(row):
            problem = f"{shown(row.text)} has {counted(row.actual_columns, 'cell')}"
            raise _ragged(name, int(lines[row.number - 1]), problem, dialect)

    values = pc.utf8_trim(values, PADDING)
    values = pc.if_else(pc.equal(values, ""), pa.scalar(None, pa.string()), values)
    return Cells(values, names, lines[fitting])


def data_rows(cells: Cells, dialect: Dialect, name: str) -> Cells:
    """Drop empty rows, and the headers that joining files leaves in the middle."""
    named = len(dialect.header)
    if named < dialect.width:
        beyond = cells.select(range(named, dialect.width))
        if extra := beyond.first(pc.is_valid(beyond.values)):
            raise _ragged(name, extra.line, f"the row has an extra {shown(extra.value)}", dialect)
        cells = cells.select(range(named))

    keep = cells.grid(pc.is_valid(cells.values)).any(axis=0)
    headings = [(place, heading) for place, heading in enumerate(dialect.header) if heading]
    is_header = np.full(len(cells.lines), len(headings) > 1)
    for place, heading in headings:
        if not is_header.any():
            break
        same = pc.fill_null(pc.equal(cells.column(place), heading), False)
        is_header &= same.to_numpy(zero_copy_only=False)
    keep &= ~is_header
    if keep.all():
        return cells
    return Cells(cells.values.filter(np.tile(keep, named)), cells.names, cells.lines[keep])


def _ragged(name: str, line: int, problem: str, dialect: Dialect) -> InputError:
    return fault(
        name,
        line,
        f"{problem}, but the header on line {dialect.header_line} has "
        f"{counted(len(dialect.header), 'cell')}. Complete or remove the row, put quotes around "
        f"cells that hold {dialect.delimiter!r}, or pass {spell('delimiter')} if that is not the "
        "delimiter.",
    )


class BackslashEscapes(Exception):
    """A row makes sense only if a backslash escapes a quote, as Spark has it."""


def _whole_rows(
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
