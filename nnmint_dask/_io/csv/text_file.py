"""A file's bytes, unpacked and decoded, as blocks of lines, and how messages point into it."""

import bz2
import codecs
import gzip
import io
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO, cast

import pyarrow as pa

from nnmint_dask._errors import InputError, OptionError
from nnmint_dask._io.encoding import CODE_PAGE, encoding_of
from nnmint_dask._io.files.kinds import PARQUET, READABLE, START_BYTES, format_of, packing_of
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn

MAX_ROW_CHARACTERS = 16_000_000
MAX_EXPANSION = 500
FREE_BYTES = 64 * 2**20  # a file may unpack to this much, however small it is

# Spreadsheets pad with no-break spaces and fixed-width exports with NUL. Joining files leaves
# byte-order marks in the middle.
PADDING = " \t\n\x00\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"

_WHOLE_CHARACTERS = re.compile(rb"(?:.{4})*..[\0-\x7f]{2}", re.DOTALL)  # in every form of UTF
_UNDECODED = re.compile("[\ud800-\udfff]")
_BEYOND_ASCII = re.compile("[^\0-\x7f\ud800-\udfff]")
# All but the letters that the Western, Central European and Turkish code pages have in common.
_DOUBTFUL = re.compile("[^\0-\x7fÁÂÄÇÉËÍÎÓÔÖÚÜßáâäçéëíîóôöúüŠš€°\xa0]")
_CELL_END = re.compile(r'[,;\t|"\n]')
_SHOWN_CHARACTERS = 60

_NO_DATA = re.compile(r"(^|/)(__MACOSX/|\.|readme|licen[cs]e)|/\Z|\.(md|pdf)\Z", re.IGNORECASE)
_DAMAGE = (EOFError, gzip.BadGzipFile, zlib.error, zipfile.BadZipFile, pa.ArrowInvalid)


def shown(text: str) -> str:
    """Quote text from a file, cut short and with control characters spelt out."""
    return repr(text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "...")


def fault(name: str, line: int, problem: str) -> InputError:
    return InputError(f"{name}, line {line}: {problem}")


@dataclass(frozen=True, order=True)
class Cell:
    """One value and where it stands. Earlier lines sort first."""

    line: int
    column: str
    value: str
    place: str = ""  # in words, where rows are no lines of a file

    @property
    def where(self) -> str:
        return self.place or f"line {self.line}"

    def fault(self, name: str, problem: str) -> InputError:
        what = f"{shown(self.value)} in column '{self.column}' {problem}"
        return InputError(f"{name}, {self.where}: {what}")


class TextFile:
    """A text file that can be read any number of times."""

    def __init__(self, open_file: Callable[[], BinaryIO], name: str, encoding: str | None) -> None:
        self.name = name
        self._open_file = open_file
        # The content decides: browsers and object stores unpack files and keep their names.
        self._packing: str | None = None
        start = self._start()
        if packing := packing_of(start):
            self._packing = packing
            start = self._start()
        if kind := format_of(start):
            remedy = "Name it .parquet." if kind == PARQUET else f"Convert it.\n{READABLE}"
            raise InputError(f"{name} is {kind}, not CSV. {remedy}")
        self._encoding = _declared_encoding(start, encoding)
        self._warned: set[str] = set()

    def blocks(self, characters: int) -> Generator[tuple[int, str], None, None]:
        """Yield each block's first line number and its text, in which every line ends in LF."""
        line, encoding = 1, self._encoding
        with self._unpacked() as stream:
            decoded = io.TextIOWrapper(stream, self._encoding or "utf-8", "surrogateescape")
            while text := self._whole_lines(decoded, characters, line):
                if not text.isascii():
                    # The first text beyond ASCII, however far down, tells the encoding.
                    encoding = encoding or encoding_of(_bytes_of(text)).name
                    if self._encoding is None and encoding == CODE_PAGE:
                        text = self._in_code_page(text, line)
                    self._require_decoded(text, line, encoding)
                # macOS stores an accent apart from its letter, which would make another key.
                yield line, unicodedata.normalize("NFC", text.removeprefix("\ufeff"))
                line += text.count("\n")

    def _in_code_page(self, text: str, first_line: int) -> str:
        """Decode it again, unless some of it is UTF-8, which would be garbled."""
        if utf8 := _BEYOND_ASCII.search(text):
            self._require_decoded(text, first_line, "utf-8")
            line, cell = _cell_at(text, utf8.start(), first_line)
            raise fault(
                self.name,
                line,
                f"{shown(cell)} could be UTF-8, though earlier text in the file is not. "
                f"Retype it, or pass the file's real encoding with {spell('encoding')}.",
            )
        text = _bytes_of(text).decode(CODE_PAGE, "surrogateescape")
        doubtful = _DOUBTFUL.search(text)
        code = "doubtful-encoding" if doubtful else "code-page"
        if code not in self._warned and (letter := doubtful or _BEYOND_ASCII.search(text)):
            self._warned.add(code)
            line, cell = _cell_at(text, letter.start(), first_line)
            doubt = ", in which some of its letters may be the wrong ones" if doubtful else ""
            warn(
                code,
                f"A file is not UTF-8, and is read as {CODE_PAGE}{doubt}",
                example=f"{shown(cell)} in {self.name}, line {line}",
                remedy=f"Pass {spell('encoding', CODE_PAGE)} if that is right, or else another "
                "such as cp1250, cp1251, gbk or shift_jis.",
            )
        return text

    def _require_decoded(self, text: str, first_line: int, encoding: str) -> None:
        if undecoded := _UNDECODED.search(text):
            line, cell = _cell_at(text, undecoded.start(), first_line)
            raise fault(
                self.name,
                line,
                f"{shown(cell)} is not valid {encoding}. Retype it, or pass the file's real "
                f"encoding with {spell('encoding')}, such as cp1252, cp1251, gbk or shift_jis.",
            )

    def _whole_lines(self, decoded: io.TextIOWrapper, characters: int, line: int) -> str:
        try:
            text = decoded.read(characters)
            rest = decoded.readline(MAX_ROW_CHARACTERS)
        except UnicodeError:
            raise InputError(
                f"{self.name} is cut short, or is not valid {self._encoding}. "
                f"Export it again, or pass its real encoding with {spell('encoding')}."
            ) from None
        if len(rest) == MAX_ROW_CHARACTERS:
            raise fault(
                self.name,
                line + text.count("\n"),
                f"the line is over the limit of {MAX_ROW_CHARACTERS:,} characters. "
                "Check that the file is CSV, or use Parquet.",
            )
        text += rest
        return text if not text or text.endswith("\n") else text + "\n"

    def _start(self) -> bytes:
        with self._unpacked() as stream:
            return stream.read(START_BYTES)

    @contextmanager
    def _unpacked(self) -> Iterator[BinaryIO]:
        with closing(self._open_file()) as raw:
            if self._packing is None:
                yield raw
            else:
                with _unpacking(raw, self._packing, self.name) as stream:
                    yield stream


def _declared_encoding(start: bytes, option: str | None) -> str | None:
    """Return None if only the rest of the file can tell.

    A byte-order mark outranks the option, which applies to all the files of a run.
    """
    try:
        "".encode("utf-8" if option is None else option)
    except (LookupError, ValueError):
        raise OptionError(
            f"{spell('encoding')} cannot be '{option}'. Use a name such as utf-8, cp1252 or gbk.",
            "encoding",
        ) from None
    whole = _WHOLE_CHARACTERS.match(start)
    found, is_marked = encoding_of(whole[0] if whole else start)
    if is_marked:
        return found
    if option is not None and codecs.lookup(option).name != "utf-16":
        return option
    # UTF-16 without a mark shows in the zero half of each ASCII character. It is often valid UTF-8
    # too, which charset-normalizer then takes it for.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if option is not None or abs(even - odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _bytes_of(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def _cell_at(text: str, position: int, first_line: int) -> tuple[int, str]:
    before = _CELL_END.split(text[max(position - 30, 0) : position])[-1]
    after = _CELL_END.split(text[position : position + 30])[0]
    cell = _UNDECODED.sub("\N{REPLACEMENT CHARACTER}", before + after)
    return first_line + text.count("\n", 0, position), cell


def require_modest(name: str, packed: int, unpacked: int) -> None:
    if unpacked > max(FREE_BYTES, MAX_EXPANSION * packed):
        raise InputError(
            f"{name} unpacks to over {MAX_EXPANSION} times its size, which is the limit.\n"
            "If it is sound, unpack it first, or give it as Parquet."
        )


class _Metered(io.RawIOBase):
    def __init__(self, stream: Any, name: str, packed: int) -> None:
        self._stream, self._name, self._packed, self._read = stream, name, packed, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = int(self._stream.readinto(buffer))
        self._read += count
        require_modest(self._name, self._packed, self._read)
        return count


@contextmanager
def _unpacking(raw: BinaryIO, packing: str, name: str) -> Iterator[BinaryIO]:
    """Damage that shows while the stream is read becomes an `InputError`.

    Arrow's own gzip and bzip2 streams would refuse a file that is padded with zeros.
    """
    try:
        yield cast(BinaryIO, _stream(raw, packing, name))
    except (*_DAMAGE, OSError) as error:
        # bz2 and Arrow report damage as a bare OSError; the system's own have a number.
        is_bare = type(error) is OSError and error.errno is None and packing != "gzip"
        if not is_bare and not isinstance(error, _DAMAGE):
            raise
        raise InputError(
            f"{name} is a {packing} file that is cut short or damaged ({error}). "
            "Copy or export it again."
        ) from None


def _stream(raw: BinaryIO, packing: str, name: str) -> Any:
    if packing == "gzip":  # the format itself keeps to about a thousand times
        return gzip.GzipFile(fileobj=raw, mode="rb")
    size = raw.seek(0, io.SEEK_END)
    raw.seek(0)
    if packing == "zip":
        return _only_member(zipfile.ZipFile(raw), name, size)
    stream = bz2.BZ2File(raw) if packing == "bzip2" else pa.CompressedInputStream(raw, "zstd")
    return io.BufferedReader(_Metered(stream, name, size), 2**16)


def _only_member(archive: zipfile.ZipFile, name: str, size: int) -> Any:
    if "xl/workbook.xml" in archive.namelist():
        raise InputError(f"{name} is an Excel workbook, not CSV. Name it .xlsx.")
    members = [member for member in archive.infolist() if not _NO_DATA.search(member.filename)]
    if len(members) != 1:
        listed = ", ".join(repr(member.filename) for member in members[:5]) or "none"
        raise InputError(
            f"{name} must hold one CSV file, and holds {len(members):,} ({listed}).\n"
            "Unpack it, and give the files that you want."
        )
    require_modest(name, size, members[0].file_size)  # zipfile reads no more than is declared
    try:
        return archive.open(members[0])
    except (RuntimeError, NotImplementedError):
        raise InputError(
            f"{name} has a password, or a kind of compression that is not read. Unpack it first."
        ) from None
