"""Cuts a key's values, in order, into ranges. So an input that is sorted by it splits cheaply."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Integers
from nnmint_dask._axes import Axes
from nnmint_dask._jit import kernel
from nnmint_dask._tables.identity.labels import encoded, hash_labels, is_null, text_buffers
from nnmint_dask._tables.identity.text import as_text


def coded_labels(batch: pa.Table, key: str, axes: Axes) -> tuple[Integers, pa.Array, Integers]:
    """Return each row's code, the key's values as text, and the codes of those.

    Other codes are of rows that sum over the key.
    """
    coded = encoded(batch[key].combine_chunks())
    labels = as_text(coded.dictionary)
    codes = coded.indices.cast(pa.int32()).fill_null(len(labels)).to_numpy()
    kept = np.flatnonzero(~is_null(hash_labels(labels, key, axes.total_labels)))
    return codes, labels.take(kept).cast(pa.large_string()), kept


@dataclass(frozen=True)
class Cuts:
    key: str
    firsts: tuple[str, ...]  # the least value of each shard
    by_length: bool  # whether shorter values come first, as whole numbers do

    @property
    def count(self) -> int:
        return len(self.firsts)

    def shards_of(self, batch: pa.Table, axes: Axes) -> Integers:
        """Return each row's shard, or `count` for a coupling row."""
        codes, labels, kept = coded_labels(batch, self.key, axes)
        shards = np.full(max(codes.max(initial=0), kept.max(initial=0)) + 1, self.count, np.uint32)
        if len(kept):
            firsts = text_buffers(pa.array(self.firsts, pa.large_string()))
            shards[kept] = _ranges(*text_buffers(labels), *firsts, self.by_length)
        return shards.take(codes)


@kernel
def _ranges(
    offsets: Integers, data: Integers, starts: Integers, firsts: Integers, by_length: bool
) -> Integers:
    """Return, for each text, the last of the firsts that is not above it, or else 0."""
    found = np.empty(len(offsets) - 1, np.uint32)
    for i in range(len(found)):
        text, low, high = data[offsets[i] : offsets[i + 1]], 0, len(starts) - 1
        while high - low > 1:
            middle = (low + high) // 2
            first, same = firsts[starts[middle] : starts[middle + 1]], 0
            shared = 0 if by_length and len(text) != len(first) else min(len(text), len(first))
            while same < shared and text[same] == first[same]:
                same += 1
            is_below = text[same] < first[same] if same < shared else len(text) < len(first)
            low, high = (low, middle) if is_below else (middle, high)
        found[i] = low
    return found
