"""A file's header: where it is, what separates its cells, and which columns it names.

With `csv.Sniffer` in place of this, pandas reads 9 of the 22 spellings of one table in the tests.
"""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass

from nnmint_dask._errors import InputError, OptionError
from nnmint_dask._io.csv.text_file import MAX_ROW_CHARACTERS, PADDING, TextFile, fault, shown
from nnmint_dask._spelling import spell

MAX_COLUMNS = 100_000
SAMPLED_LINES = 200

# The comma is last, and so loses ties: it is the one that text and numbers also hold.
_DELIMITERS = "\t;|,"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t"}
_EXCEL_HINT = re.compile(r'"?sep=([\t -!#-~])"?[,;\t ]*\n', re.IGNORECASE)
_NUMBER_OR_DATE = re.compile(r"[-+]?\d[-\d.,/: ]*")


@dataclass(frozen=True)
class KnownColumns:
    """What to read columns as. Any may be absent from the file; all others stay text."""

    text: tuple[str, ...] = ()
    time: str | None = None
    numbers: tuple[str, ...] = ()
    switches: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()  # of `text`, those that the file of one level may lack
    cells: str | None = None  # the column that a wide table's cells go to
    other_numbers: bool = False
    more_numbers: Callable[[list[str]], Iterable[str]] | None = None  # picks them from a header
    timestamps: bool = False  # even if every time is midnight
    keeps_offsets: bool = False  # times that have them stay text, and so on their own calendar
    is_guess: bool = False  # `text` holds whatever might be a key
    percent: str | None = None  # one of `numbers`, in which 10% is 10. The others then refuse it.
    line: str | None = None  # a column to add, with the line on which each row starts

    @property
    def known(self) -> tuple[str, ...]:
        time = () if self.time is None else (self.time,)
        return tuple(dict.fromkeys((*self.text, *time, *self.numbers, *self.switches)))


def folded(heading: str) -> str:
    """Return a heading without the differences that matching ignores."""
    return " ".join(unicodedata.normalize("NFC", heading).casefold().split())


def name_columns(header: Sequence[str], columns: KnownColumns, name: str, line: int) -> list[str]:
    """Return each column's name: the caller's spelling, the file's, or else `column_N`."""
    counts = Counter(filter(None, header))
    for heading, count in counts.items():
        if count > 1:
            problem = f"{count} columns are named {shown(heading)}. Give each its own name."
            raise fault(name, line, problem)

    names = list(header)
    known = columns.known
    for wanted in known:
        if wanted in counts:
            continue
        places = [
            place
            for place, heading in enumerate(names)
            if heading not in known and folded(heading) == folded(wanted)
        ]
        if len(places) > 1:
            raise fault(
                name,
                line,
                f"both {shown(names[places[0]])} and {shown(names[places[1]])} could be the "
                f"column '{wanted}'. Spell it as the file does, or rename one of them.",
            )
        if places:
            names[places[0]] = wanted

    taken = {*names, *known}
    for place, heading in enumerate(names):
        if not heading:
            names[place] = f"column_{place + 1}"
            while names[place] in taken:
                names[place] += "_"
    return names


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    header: tuple[str, ...]  # trimmed; empty where a column has no name
    header_line: int
    first_data_line: int
    width: int  # the cells of a data row: more than the header's if only rows end in a delimiter
    backslashes: bool = False  # whether they escape quotes


@dataclass(frozen=True)
class Row:
    first_line: int
    last_line: int
    cells: tuple[str, ...]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def reach(self) -> int:
        """The cells up to the last one that holds something."""
        return max(place for place, cell in enumerate(self.cells, 1) if cell)


def find_dialect(file: TextFile, columns: KnownColumns, delimiter: str | None) -> Dialect:
    lines = _first_lines(file)
    delimiters = _DELIMITERS
    if lines and (hint := _EXCEL_HINT.fullmatch(lines[0])):
        delimiters, lines[0] = hint[1], "\n"
    if delimiter is not None:
        delimiters = _checked_delimiter(delimiter)

    samples = {candidate: _rows(lines, candidate) for candidate in delimiters}
    has_text = "".join(lines).strip(PADDING + delimiters)
    return choose_dialect(samples if has_text else {}, columns, file.name)


def choose_dialect(samples: dict[str, list[Row]], columns: KnownColumns, name: str) -> Dialect:
    """`samples` holds the first rows that are not empty, as each delimiter splits them."""
    if not any(samples.values()):
        raise InputError(
            f"{name} is empty, or has no header in its first {SAMPLED_LINES} lines. "
            "It needs a row of column names, then the data."
        )
    delimiter, place = _by_known_names(samples, columns) or _by_shape(samples)
    header, *below = samples[delimiter][place:]
    if len(header.cells) > MAX_COLUMNS:
        raise fault(
            name,
            header.first_line,
            f"the header has {len(header.cells):,} columns; the limit is {MAX_COLUMNS:,}. "
            "Give a large hierarchy as a parent, child list.",
        )

    last_line = header.last_line
    if below and all(re.fullmatch("--+", cell) for cell in below[0].cells):
        last_line = below.pop(0).last_line  # database shells underline the header
    width = len(header.cells)
    if below and header.reach <= len(below[0].cells) and below[0].reach <= width:
        width = len(below[0].cells)
    return Dialect(delimiter, header.cells[:width], header.first_line, last_line + 1, width)


def _checked_delimiter(given: str) -> str:
    delimiter = _DELIMITER_NAMES.get(given.lower(), given)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\x00':
        raise OptionError(
            f"{spell('delimiter')} must be one ASCII character, such as ';', or tab, "
            f"not {given!r}.",
            "delimiter",
        )
    return delimiter


def _first_lines(file: TextFile) -> list[str]:
    lines: list[str] = []
    with closing(file.blocks(2**16)) as blocks:
        for _, text in blocks:
            lines += [line + "\n" for line in text.split("\n")[:-1]]
            if len(lines) >= SAMPLED_LINES or sum(map(len, lines)) > MAX_ROW_CHARACTERS:
                break
    return lines[:SAMPLED_LINES]


def _rows(lines: list[str], delimiter: str) -> list[Row]:
    """Split the sample into rows that hold something. Arrow cannot: their widths differ."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    rows = []
    first_line = 1
    # An overlong cell, which a wrong delimiter makes of a wide row, only ends the sample.
    with suppress(csv.Error):
        for cells in reader:
            row = Row(first_line, reader.line_num, tuple(cell.strip(PADDING) for cell in cells))
            if row.filled:
                rows.append(row)
            first_line = reader.line_num + 1
    return rows


def _by_known_names(samples: dict[str, list[Row]], columns: KnownColumns) -> tuple[str, int] | None:
    """Return the delimiter and the row that give the most of the caller's columns."""
    known = set(map(folded, columns.known))
    best, best_score = None, (0, 0)
    for delimiter, rows in samples.items():
        for place, row in enumerate(rows):
            score = (len(known.intersection(map(folded, set(row.cells)))), row.filled)
            # A lone 'Forecast' is a title.
            if score[0] and row.filled > 1 and score > best_score:
                best, best_score = (delimiter, place), score
    return best


def _by_shape(samples: dict[str, list[Row]]) -> tuple[str, int]:
    """Return the delimiter that splits rows most evenly, and the first row like a header."""

    def evenness(delimiter: str) -> tuple[bool, int, int]:
        widths = Counter(len(row.cells) for row in samples[delimiter])
        return max((width > 1, rows, width) for width, rows in widths.items())

    delimiter = max((candidate for candidate in samples if samples[candidate]), key=evenness)
    rows = samples[delimiter]
    fullest = max(row.filled for row in rows)
    place = next(place for place, row in enumerate(rows) if row.filled > fullest / 2)
    # A row of group names, or a title with a comma, stands above a fuller row of words.
    for upper, lower in zip(rows[place:], rows[place + 1 :], strict=False):
        if lower.filled <= upper.filled or any(map(_NUMBER_OR_DATE.fullmatch, lower.cells)):
            break
        place += 1
    return delimiter, place
