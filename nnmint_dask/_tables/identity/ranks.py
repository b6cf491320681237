"""Key columns as ranks, which give a problem's series one order whatever the order of its rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._hierarchy.graph import group_by
from nnmint_dask._jit import kernel
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import (
    NullLabels,
    encoded,
    hash_labels,
    is_null,
    text_buffers,
)
from nnmint_dask._tables.identity.text import as_text, is_text

_FEW = 10_000


class KeyRanks(NamedTuple):
    """Row r's value of key k has the hash `hashes[first[k] + ranks[k, r]]`. Rank 0 is null."""

    ranks: Integers
    first: Integers
    hashes: Hashes


def rank_keys(
    table: pa.Table, keys: Sequence[str], null_labels: NullLabels
) -> tuple[KeyRanks, list[pa.Array]]:
    """Return the ranks, and each key's distinct labels in the order of their ranks, from 1."""
    ranks = np.empty((len(keys), table.num_rows), np.uint32)
    tables, labels = [], []
    for k, key in enumerate(keys):
        codes, text, hashes = _distinct(table[key].combine_chunks(), key, null_labels)
        order = np.flatnonzero(~is_null(hashes))
        order = order[_text_order(text.take(order))]
        labels.append(text.take(order))
        rank = np.zeros(len(text) + 1, np.uint32)
        rank[order] = np.arange(1, len(order) + 1)
        np.take(rank, codes, out=ranks[k], mode="clip")
        tables.append(np.concatenate([np.zeros((1, 2), np.uint64), hashes.take(order, axis=0)]))
    first = np.cumsum([0, *map(len, tables)])
    return KeyRanks(ranks, first, np.concatenate(tables)), labels


def _distinct(
    column: pa.Array, key: str, null_labels: NullLabels
) -> tuple[Integers, pa.Array, Hashes]:
    """Return each row's code, and each code's text and hash. Null may be the code after them."""
    if is_text(column.type):
        index, text = Index(len(column) // 2), as_text(column)
        codes = index.add(hash_labels(text, key, null_labels))
        return codes, text.take(first_rows(codes, len(index))), index.keys
    coded = encoded(column)
    text = as_text(coded.dictionary)
    codes = coded.indices.cast(pa.int32()).fill_null(len(text)).to_numpy()
    return codes, text, hash_labels(text, key, null_labels)


@kernel
def patterns_of(keys: KeyRanks, rows: Integers) -> Integers:
    """Return the keys that each row sets, as bits."""
    patterns = np.zeros(len(rows), np.int64)
    for k in range(len(keys.ranks)):
        ranks = keys.ranks[k]
        for i in range(len(rows)):
            patterns[i] |= np.int64(ranks[rows[i]] > 0) << k
    return patterns


@kernel
def project(keys: KeyRanks, rows: Integers, pattern: int) -> Hashes:
    """Return the identities that the rows would have with only the keys in `pattern`."""
    hashes = np.zeros((len(rows), 2), np.uint64)
    for k in range(len(keys.ranks)):
        if (pattern >> k) & 1:
            ranks, labels = keys.ranks[k], keys.hashes[keys.first[k] :]
            for i in range(len(rows)):
                hashes[i, 0] += labels[ranks[rows[i]], 0]
                hashes[i, 1] += labels[ranks[rows[i]], 1]
    return hashes


def sort_order(keys: KeyRanks, rows: Integers, major: Integers) -> Integers:
    """Return the order that sorts `rows` by `major`, then by each key in turn."""
    counts = np.diff(keys.first).tolist()
    widths = [(count - 1).bit_length() for count in counts]
    if int(major.max()).bit_length() + sum(widths) <= 64:
        packed = major.astype(np.uint64)
        for ranks, width in zip(keys.ranks, widths, strict=True):
            _append(packed, ranks, rows, np.uint64(width))
        return np.argsort(packed)
    if max(counts) > 4 * len(rows):  # a small group of a large table
        return np.lexsort([*keys.ranks[::-1, rows], major])
    order: Integers = np.arange(len(rows), dtype=np.uint32)
    for ranks, count in zip(keys.ranks[::-1], counts[::-1], strict=True):
        order = group_by(ranks.take(rows).take(order), order, count)[1]
    return group_by(major.astype(np.uint32).take(order), order, int(major.max()) + 1)[1]


@kernel
def _append(packed: Hashes, ranks: Integers, rows: Integers, bits: np.uint64) -> None:
    for i in range(len(rows)):
        packed[i] = (packed[i] << bits) | np.uint64(ranks[rows[i]])


def _text_order(texts: pa.Array) -> Integers:
    """Sort texts without nulls.

    Many ids differ within eight bytes. As numbers, a million sort in 0.11 s, and as text in 0.37 s.
    """
    if len(texts) >= _FEW:
        words = _prefixes(*text_buffers(texts))
        order = np.argsort(words)
        if np.diff(words[order]).all():
            return order
    return pc.array_sort_indices(texts).to_numpy().astype(np.intp)


@kernel
def _prefixes(offsets: Integers, data: Integers) -> Hashes:
    """Return the eight bytes of each text that follow the start which all of them share."""
    first, shared = offsets[0], offsets[1] - offsets[0]
    for row in range(len(offsets) - 1):
        same, limit = np.uint64(0), min(shared, offsets[row + 1] - offsets[row])
        while same < limit and data[offsets[row] + same] == data[first + same]:
            same += np.uint64(1)
        shared = same
    words = np.empty(len(offsets) - 1, np.uint64)
    for row in range(len(words)):
        word, start = np.uint64(0), offsets[row] + shared
        for at in range(start, start + np.uint64(8)):
            word = (word << np.uint64(8)) | np.uint64(data[at] if at < offsets[row + 1] else 0)
        words[row] = word
    return words
