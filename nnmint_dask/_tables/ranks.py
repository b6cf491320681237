"""Key columns as ranks, which give a problem's series one order whatever the order of its rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._jit import kernel
from nnmint_dask._tables.labels import as_text, encoded, hash_labels, is_null


class KeyRanks(NamedTuple):
    """Row r's value of key k has the hash `hashes[first[k] + ranks[k, r]]`. Rank 0 is null."""

    ranks: Integers
    first: Integers
    hashes: Hashes


def rank_keys(table: pa.Table, keys: Sequence[str], null_label: str | None) -> KeyRanks:
    ranks = np.empty((len(keys), table.num_rows), np.uint32)
    tables = []
    for k, key in enumerate(keys):
        coded = encoded(table[key].combine_chunks())
        text = as_text(coded.dictionary)
        hashes = hash_labels(text, key, null_label)
        order = pc.array_sort_indices(text).to_numpy().astype(np.intp)
        order = order[~is_null(hashes)[order]]
        rank = np.zeros(len(text) + 1, np.uint32)
        rank[order] = np.arange(1, len(order) + 1)
        codes = coded.indices.cast(pa.int32()).fill_null(len(text)).to_numpy()
        np.take(rank, codes, out=ranks[k], mode="clip")
        tables.append(np.concatenate([np.zeros((1, 2), np.uint64), hashes.take(order, axis=0)]))
    first = np.cumsum([0, *map(len, tables)])
    return KeyRanks(ranks, first, np.concatenate(tables))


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
    packed, used = major.astype(np.uint64), int(major.max()).bit_length()
    for k in range(len(keys.ranks)):
        bits = int(keys.first[k + 1] - keys.first[k] - 1).bit_length()
        if used + bits > 64:
            packed = np.unique(packed, return_inverse=True)[1].astype(np.uint64)
            used = int(packed.max()).bit_length()
        _append(packed, keys.ranks[k], rows, np.uint64(bits))
        used += bits
    return np.argsort(packed)


@kernel
def _append(packed: Hashes, ranks: Integers, rows: Integers, bits: np.uint64) -> None:
    for i in range(len(rows)):
        packed[i] = (packed[i] << bits) | np.uint64(ranks[rows[i]])
