"""Sorts texts. Many ids differ within eight bytes, and as numbers they sort far faster."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._jit import kernel
from nnmint_dask._tables.identity.labels import text_buffers

_FEW = 10_000


def text_order(texts: pa.Array) -> Integers:
    """Return the order that sorts texts without nulls."""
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
