"""Which characters a file's bytes stand for."""

import codecs
import re

from nnmint_dask._errors import InputError, OptionError
from nnmint_dask._io.csv.faults import fault, shown
from nnmint_dask._spelling import spell

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}

# These are the same bytes in the Western, Central European and Turkish code pages. Other
# scripts use those bytes too, but not one or two at a time beside ASCII letters.
_SHARED_LETTERS = "ÁÂÄÇÉËÍÎÓÔÖÚÜßáâäçéëíîóôöúüŠš".encode("cp1252")
_SHARED_SIGNS = "€°\N{NO-BREAK SPACE}".encode("cp1252")
_SAME_IN_LATIN_CODE_PAGES = re.compile(
    rb"(?:[\x00-\x7f]++|[%(signs)b](?![\x80-\xff])"
    rb"|(?<=[A-Za-z])[%(letters)b]{1,2}+(?![\x80-\xff])|[%(letters)b]{1,2}+(?=[A-Za-z])"
    rb"|\xa0(?=\x80))*+" % {b"signs": _SHARED_SIGNS, b"letters": _SHARED_LETTERS}
)
_UNDECODED = re.compile("[\ud800-\udfff]")
_DECODED_BEYOND_ASCII = re.compile("[^\x00-\x7f\ud800-\udfff]")
_CELL_END = re.compile(r'[,;\t|"\n]')


def declared_encoding(start: bytes, option: str | None) -> str | None:
    """Return the encoding that a file's first bytes or the option give, if any.

    A byte-order mark outranks the option, which applies to all the files of a run.
    """
    if option is not None:
        try:
            "".encode(option)
        except (LookupError, ValueError):
            raise OptionError(
                f"{spell('encoding')} cannot be '{option}'. "
                "Use a name such as utf-8, cp1252 or gbk.",
                "encoding",
            ) from None
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if option is not None and codecs.lookup(option).name != "utf-16":
        return option
    # UTF-16 without a mark shows in the zero half of each ASCII character.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if option is not None or abs(even - odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


class Repair:
    """Settles, in one pass over a file, the bytes that decoding left as lone surrogates."""

    def __init__(self, name: str, declared: str | None) -> None:
        self._name = name
        self._declared = declared
        self._has_utf8 = False
        self._first_code_page_cell: tuple[int, str] | None = None

    def __call__(self, text: str, first_line: int) -> str:
        if text.isascii():
            return text
        undecoded = _UNDECODED.search(text)
        if self._declared:
            if undecoded:
                line, cell = _cell_at(text, undecoded.start(), first_line)
                raise fault(
                    self._name,
                    line,
                    f"{shown(_with_gaps(cell))} is not valid {self._declared}. "
                    f"Retype it, or pass the file's real encoding with {spell('encoding')}.",
                )
            return text

        if undecoded:
            self._first_code_page_cell = self._first_code_page_cell or _cell_at(
                text, undecoded.start(), first_line
            )
            self._has_utf8 |= _DECODED_BEYOND_ASCII.search(text) is not None
            if not self._has_utf8:
                raw = text.encode("utf-8", "surrogateescape")
                certain = _SAME_IN_LATIN_CODE_PAGES.match(raw)
                if certain and certain.end() < len(raw):
                    raise self._unknown_code_page(*_cell_at(text, certain.end(), first_line))
                return raw.decode("cp1252")
        self._has_utf8 = True
        if self._first_code_page_cell:
            line, cell = self._first_code_page_cell
            raise fault(
                self._name,
                line,
                f"{shown(_with_gaps(cell))} is not UTF-8, though other text in the file could be. "
                f"Retype it or, if the whole file is in a code page, pass {spell('encoding')}, "
                "such as cp1252, cp1251, gbk or shift_jis.",
            )
        return text

    def _unknown_code_page(self, line: int, cell: str) -> InputError:
        raw = cell.encode("utf-8", "surrogateescape")
        readings = ", ".join(
            f"{shown(raw.decode(page, 'replace'))} in {page}"
            for page in ("cp1252", "cp1250", "cp1251")
        )
        return fault(
            self._name,
            line,
            f"the file is not UTF-8, and does not say its encoding. One cell is {readings}. "
            f"Pass {spell('encoding')} with one of those, or another such as gbk or shift_jis.",
        )


def _cell_at(text: str, position: int, first_line: int) -> tuple[int, str]:
    before = _CELL_END.split(text[max(position - 30, 0) : position])[-1]
    after = _CELL_END.split(text[position : position + 30])[0]
    return first_line + text.count("\n", 0, position), before + after


def _with_gaps(cell: str) -> str:
    return _UNDECODED.sub("\N{REPLACEMENT CHARACTER}", cell)
