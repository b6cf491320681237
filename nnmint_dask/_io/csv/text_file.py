"""A file's bytes, unpacked and decoded, as blocks of whole lines."""

import io
import unicodedata
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from typing import BinaryIO

from nnmint_dask._errors import InputError
from nnmint_dask._io.csv.archives import packing_of, unpacked
from nnmint_dask._io.csv.encoding import Repair, declared_encoding
from nnmint_dask._io.csv.faults import fault
from nnmint_dask._io.files.magic_bytes import PARQUET, READABLE, START_BYTES, format_of
from nnmint_dask._spelling import spell

MAX_ROW_CHARACTERS = 16_000_000

# Spreadsheets pad with no-break spaces and fixed-width exports with NUL. Joining files leaves
# byte-order marks in the middle.
PADDING = " \t\n\x00\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"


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
        self._encoding = declared_encoding(start, encoding)

    def blocks(self, characters: int) -> Generator[tuple[int, str], None, None]:
        """Yield each block's first line number and its text, in which every line ends in LF."""
        repair = Repair(self.name, self._encoding)
        line = 1
        with self._unpacked() as stream:
            decoded = io.TextIOWrapper(stream, self._encoding or "utf-8", "surrogateescape")
            while text := self._whole_lines(decoded, characters, line):
                text = repair(text.removeprefix("\ufeff"), line)
                # macOS stores an accent apart from its letter, which would make another key.
                yield line, unicodedata.normalize("NFC", text)
                line += text.count("\n")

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
                with unpacked(raw, self._packing, self.name) as stream:
                    yield stream
