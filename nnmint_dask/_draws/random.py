"""Random numbers without a state: each is a hash of the seed, problem, series and draw.

So no result depends on the order in which series are met, nor on who meets them.
"""

from functools import cache
from statistics import NormalDist

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hashing import mix
from nnmint_dask._jit import kernel
from nnmint_dask._options.parsers import MAX_DRAWS

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
# A sort key holds a value's leading bits, then random ones that break ties, then the draw's number.
_DRAW_MASK = np.uint64(2 ** MAX_DRAWS.bit_length() - 1)
_LOW_MASK = np.uint64(2 ** (MAX_DRAWS.bit_length() + 14) - 1)
_SIGN = np.uint64(2**63)
_TABLE_BITS = 12  # five normal numbers for each hash


def stream(*parts: int) -> np.uint64:
    """Return one word that depends on each of these."""
    word = np.uint64(0)
    for part in parts:
        word = np.uint64(random_word(word, np.uint64(part)))
    return word


@kernel
def random_word(source: np.uint64, number: np.uint64) -> np.uint64:
    """Return the word with this number in the stream `source` (SplitMix64)."""
    return mix(source + (np.uint64(number) + np.uint64(1)) * _STRIDE)


@kernel
def series_streams(identities: Integers, source: np.uint64) -> Integers:
    streams = np.empty(len(identities), np.uint64)
    for i in range(len(streams)):
        streams[i] = random_word(source, identities[i])
    return streams


@cache
def normal_scores(count: int) -> Floats:
    """Return the normal quantiles at the middles of `count` equally likely intervals."""
    return np.array([NormalDist().inv_cdf((k + 0.5) / count) for k in range(count)])


def shuffled_scores(streams: Integers, count: int) -> Floats:
    """Return the normal scores in an order of each stream's own."""
    scores = np.tile(normal_scores(count), (len(streams), 1))
    return ranked_like(scores, np.zeros(scores.shape), streams)  # ties go at random


def normal_noise(streams: Integers, shared: Floats, scale: float) -> Floats:
    """Return `shared` plus independent normal numbers times `scale`, with a row for each stream."""
    return _normal_noise(streams, shared, scale, normal_scores(2**_TABLE_BITS))


@kernel
def _normal_noise(streams: Integers, shared: Floats, scale: float, table: Floats) -> Floats:
    noise, each = np.empty((len(streams), len(shared))), 64 // _TABLE_BITS
    for i in range(len(streams)):
        for first in range(0, len(shared), each):
            word = random_word(~streams[i], np.uint64(first))  # ties draw on the stream itself
            for k in range(np.uint64(first), np.uint64(min(first + each, len(shared)))):
                noise[i, k] = shared[k] + scale * table[word & np.uint64(2**_TABLE_BITS - 1)]
                word >>= np.uint64(_TABLE_BITS)
    return noise


def ranked_like(ascending: Floats, guide: Floats, streams: Integers) -> Floats:
    """Rearrange each row of `ascending` to have the ranks of that of `guide`. Ties go at random."""
    keys = _sort_keys(np.ascontiguousarray(guide, np.float64), streams)
    keys.sort(axis=1)  # several times as fast as argsort, and the same on every processor
    return _rearranged(ascending, keys)


@kernel
def _sort_keys(values: Floats, streams: Integers) -> Integers:
    keys = np.empty(values.shape, np.uint64)
    for i in range(len(keys)):
        row, out, origin, source = values[i], keys[i], values[i, 0], streams[i]
        for k in range(len(out)):
            # Differences keep their digits where the values are far from zero.
            bits = np.float64(row[k] - origin + 0.0).view(np.uint64)
            ordered = ~bits if bits >= _SIGN else bits | _SIGN
            tie = random_word(source, np.uint64(k)) & _LOW_MASK & ~_DRAW_MASK
            out[k] = (ordered & ~_LOW_MASK) | tie | np.uint64(k)
    return keys


@kernel
def _rearranged(ascending: Floats, keys: Integers) -> Floats:
    out = np.empty(keys.shape)
    for i in range(len(keys)):
        for rank in range(keys.shape[1]):
            out[i, keys[i, rank] & _DRAW_MASK] = ascending[i, rank]
    return out
