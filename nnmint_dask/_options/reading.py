"""The options that say how files are read, and which rows. `where` is matched, never run."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import nnmint_dask._options.parsers as parse
from nnmint_dask._errors import OptionError
from nnmint_dask._options.group import OptionGroup, Section, define
from nnmint_dask._spelling import spell

CSV_OPTIONS = ("encoding", "delimiter", "decimal", "date_format")


@dataclass(frozen=True, kw_only=True)
class ReadOptions(OptionGroup):
    """What settles an ambiguous CSV file or workbook. A file may leave no doubt by itself."""

    encoding: str | None = define(
        Section.READING,
        None,
        'The encoding of CSV files, such as "cp1252". This and the next three are detected where a '
        "file leaves no doubt.",
        metavar="NAME",
    )
    delimiter: str | None = define(
        Section.READING, None, "The character between the cells of CSV files.", metavar="CHAR"
    )
    decimal: str | None = define(
        Section.READING, None, 'The decimal mark of CSV files, "." or ",".', choices=(".", ",")
    )
    date_format: str | None = define(
        Section.READING,
        None,
        'How CSV files write times: "%d/%m/%Y" or the like, "excel", "integer" or "text".',
        metavar="FORMAT",
    )
    sheet: str | None = define(
        Section.READING, None, "The sheet to read, of a workbook that has several.", metavar="NAME"
    )


MAX_COMPARISONS = 100
_MAX_CHARACTERS = 10_000

_QUOTED = r"""'(?:[^']|'')*'|"(?:[^"]|"")*\""""
_COLUMN = re.compile(rf"""\s*({_QUOTED}|`(?:[^`]|``)*`|[^\s=!<>'"`()&|;,]+)""")
_OPERATOR = re.compile(r"\s*(<=|>=|<>|!=|==|=|<|>)")
_VALUE = re.compile(rf"""\s*({_QUOTED}|[^\s=!<>'"`()&|;,]+)""")
_AND = re.compile(r"\s+and(?=\s|$)", re.IGNORECASE)
_SAME_OPERATORS = {"==": "=", "<>": "!="}
_REMEDY = (
    "Write comparisons (=, !=, <, <=, >, >=) joined by and, as in: "
    "run_date = 2027-01-04 and region != 'North West'."
)


class Comparison(NamedTuple):
    column: str
    operator: str
    value: str
    is_quoted: bool  # then a column of text is compared as text, whatever the value looks like

    def __str__(self) -> str:
        return f"{self.column} {self.operator} {repr(self.value) if self.is_quoted else self.value}"


@dataclass(frozen=True, kw_only=True)
class InputOptions(ReadOptions):
    """How the input of a run on files is read, and which of its rows."""

    where: str | None = define(
        Section.READING,
        None,
        'Read only the rows that match, as in "run_date = 2027-01-04 and model != naive".',
        parse.condition,
        "CONDITION",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.comparisons  # noqa: B018 (it raises before any data is read)

    @property
    def comparisons(self) -> tuple[Comparison, ...]:
        return () if self.where is None else _parsed(self.where)


@lru_cache(64)
def _parsed(text: str) -> tuple[Comparison, ...]:
    too_long = OptionError(
        f"{spell('where')} takes at most {MAX_COMPARISONS} comparisons and {_MAX_CHARACTERS:,} "
        "characters. Write the rows that you want to a table of their own.",
        "where",
    )
    if len(text) > _MAX_CHARACTERS:
        raise too_long
    text, place, comparisons = text.rstrip(), 0, list[Comparison]()

    def take(pattern: re.Pattern[str], wanted: str) -> str:
        nonlocal place
        if not (match := pattern.match(text, place)):
            rest = text[place:].strip()
            at = f"at {rest[:40]!r}" if rest else "at its end"
            raise OptionError(f"{spell('where')} needs {wanted} {at}.\n{_REMEDY}", "where")
        place = match.end()
        return match[0].strip()

    while not comparisons or place < len(text):
        if comparisons:
            take(_AND, "'and'")
        column, operator = take(_COLUMN, "a column"), take(_OPERATOR, "a comparison")
        value = take(_VALUE, "a value")
        if value.lower() == "null":
            raise OptionError(
                f"{spell('where')} cannot compare with null, which matches nothing. "
                f"For the text, write '{value}' in quotes.",
                "where",
            )
        operator = _SAME_OPERATORS.get(operator, operator)
        comparisons.append(Comparison(_bare(column), operator, _bare(value), value[0] in "'\""))
    if len(comparisons) > MAX_COMPARISONS:
        raise too_long
    return tuple(comparisons)


def _bare(word: str) -> str:
    quote = word[0]
    return word[1:-1].replace(2 * quote, quote) if quote in "'\"`" else word
