"""Unpacks gzip, bzip2, Zstandard and zip files, as their first bytes show them to be."""

import bz2
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, cast

import pyarrow as pa

from nnmint_dask._errors import InputError

MAX_EXPANSION = 500
FREE_BYTES = 64 * 2**20  # a file may unpack to this much, however small it is

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d(1AY|\x17rE)",
    "Zstandard": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
_NO_DATA = re.compile(r"(^|/)(__MACOSX/|\.|readme|licen[cs]e)|/\Z|\.(md|pdf)\Z", re.IGNORECASE)
_DAMAGE = (EOFError, gzip.BadGzipFile, zlib.error, zipfile.BadZipFile, pa.ArrowInvalid)


def packing_of(start: bytes) -> str | None:
    return next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, start)), None)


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
def unpacked(raw: BinaryIO, packing: str, name: str) -> Iterator[BinaryIO]:
    """Damage that shows while the stream is read becomes an `InputError`."""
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
