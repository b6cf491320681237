"""Turns key columns into one 128-bit identity per row.

A row's identity is the sum of a hash for each key that it sets, made from the column's name and
the value. So it is the same in every file, whatever the dictionary codes, the column order or
the type (7 and "7" agree), and an aggregate's identity follows from any row beneath it. Two of
a billion series share one with a probability of about 1e-21.
"""

import hashlib
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Hashes, Integers
from nnmint_dask._hashing import mix
from nnmint_dask._jit import kernel
from nnmint_dask._tables.identity.text import as_text, is_text

NullLabels = tuple[str, ...]  # the values that count as null

_ALL_VALID = np.frombuffer(b"", np.uint8)
_RUN = 128  # rows; most runs have no null, and need no test for one
_STRIDES = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD1B54A32D192ED03)


def is_null(hashes: Hashes) -> Flags:
    """Return which identities are those of rows that set no key."""
    return (hashes[:, 0] | hashes[:, 1]) == 0


def describe_cells(table: pa.Table, row: int, columns: Sequence[str], separator: str = " ") -> str:
    """Return, say, 'store=007 item=milk'. Null columns are left out."""
    cells = ((name, cell_text(table, row, name)) for name in columns)
    return separator.join(f"{name}={text}" for name, text in cells if text is not None)


def cell_text(table: pa.Table, row: int, column: str) -> str | None:
    return as_text(table[column].slice(int(row), 1).combine_chunks())[0].as_py()


def hash_rows(
    table: pa.Table, columns: Sequence[str], null_labels: NullLabels = (), time: str = ""
) -> Hashes:
    """Return each row's identity. `null_labels` count as null, and `time` is a time column."""
    hashes = np.zeros((table.num_rows, 2), np.uint64)
    for name in columns:
        first = 0
        for chunk in table[name].chunks:
            if chunk.null_count < len(chunk):
                _add_chunk(hashes[first : first + len(chunk)], chunk, name, null_labels, time)
            first += len(chunk)
    return hashes


def hash_labels(labels: pa.Array, column: str, null_labels: NullLabels = ()) -> Hashes:
    """Return what each text adds to the identity of a row that has it in `column`."""
    hashes = np.zeros((len(labels), 2), np.uint64)
    _add_text_chunk(hashes, labels, column, null_labels)
    return hashes


def _add_chunk(out: Hashes, chunk: pa.Array, name: str, null_labels: NullLabels, time: str) -> None:
    if is_text(chunk.type) and name != time:
        _add_text_chunk(out, as_text(chunk), name, null_labels)
        return
    coded = encoded(chunk)
    labels = hash_labels(as_text(coded.dictionary, name == time), name, null_labels)
    indices = coded.indices.cast(pa.int32())
    codes = _buffer(indices, 1, np.uint32)[indices.offset : indices.offset + len(indices)]
    _add_coded(out, labels, codes, _validity(indices), indices.offset)


def encoded(values: pa.Array) -> pa.DictionaryArray:
    if isinstance(values.type, pa.BaseExtensionType):
        values = values.storage
    if pa.types.is_null(values.type) or pa.types.is_string_view(values.type):
        values = values.cast(pa.string())
    return values.dictionary_encode()


def _add_text_chunk(out: Hashes, texts: pa.Array, column: str, null_labels: NullLabels) -> None:
    if len(texts) == 0:
        return
    salts = _salts(column, null_labels)
    _add_texts(out, *text_buffers(texts), _validity(texts), texts.offset, *salts)


def text_buffers(texts: pa.Array) -> tuple[Integers, Integers]:
    """Return where each text starts, and their bytes."""
    texts = texts.cast(pa.large_string())
    offsets = _buffer(texts, 1, np.uint64)[texts.offset : texts.offset + len(texts) + 1]
    return offsets, _buffer(texts, 2, np.uint8)


@lru_cache(maxsize=1024)
def _salts(column: str, null_labels: NullLabels) -> tuple[Hashes, Hashes]:
    salt = np.frombuffer(hashlib.sha256(column.encode()).digest()[:16], "<u8").copy()
    if not null_labels:
        return salt, np.zeros((0, 2), np.uint64)
    return salt, hash_labels(pa.array(null_labels, pa.string()), column)


def _buffer(array: pa.Array, which: int, kind: type) -> Integers:
    buffer = array.buffers()[which] or b""
    view: Integers = np.frombuffer(buffer, kind, len(buffer) // np.dtype(kind).itemsize)
    view.flags.writeable = False  # or numba would compile for both kinds
    return view


def _validity(array: pa.Array) -> Integers:
    return _buffer(array, 0, np.uint8) if array.null_count else _ALL_VALID


@kernel
def _is_valid(validity: Integers, bit: int | np.int64) -> bool:
    return len(validity) == 0 or (validity[bit >> 3] >> (bit & 7)) & 1 == 1


@kernel
def _add_texts(
    out: Hashes,
    offsets: Integers,
    data: Integers,
    validity: Integers,
    first_bit: int,
    salt: Hashes,
    ignored: Hashes,
) -> None:
    for row in range(len(out)):
        if not _is_valid(validity, first_bit + row):
            continue
        at, end = offsets[row], offsets[row + 1]
        one, other = salt[0] + (end - at) * _STRIDES[0], salt[1] + (end - at) * _STRIDES[1]
        while at < end:
            word, size = np.uint64(0), min(end - at, np.uint64(8))
            if at + np.uint64(8) <= len(data):  # one load, and then the next text's bytes go
                for byte in range(8):
                    word |= np.uint64(data[at + np.uint64(byte)]) << np.uint64(8 * byte)
                word &= ~np.uint64(0) >> (np.uint64(8) * (np.uint64(8) - size))
            else:
                for byte in range(np.int64(size)):
                    word |= np.uint64(data[at + np.uint64(byte)]) << np.uint64(8 * byte)
            # Each half feeds the other, so a clash in one does not carry over.
            one, other = mix(one ^ word) + other, mix(other + word * _STRIDES[1])
            at += np.uint64(8)
        one, other = mix(one), mix(other + one)
        is_kept = True
        for k in range(len(ignored)):
            is_kept &= one != ignored[k, 0] or other != ignored[k, 1]
        if is_kept:
            out[row, 0] += one
            out[row, 1] += other


@kernel
def _add_coded(
    out: Hashes, labels: Hashes, codes: Integers, validity: Integers, first_bit: int
) -> None:
    for first in range(0, len(codes), _RUN):
        end, bits = min(first + _RUN, len(codes)), np.uint8(255)
        for byte in validity[(first_bit + first) >> 3 : (first_bit + end + 7) >> 3]:
            bits &= byte
        for row in range(np.uint64(first), np.uint64(end)):
            if bits == 255 or _is_valid(validity, first_bit + np.int64(row)):
                one, other = labels[codes[row], 0], labels[codes[row], 1]
                out[row, 0], out[row, 1] = out[row, 0] + one, out[row, 1] + other
