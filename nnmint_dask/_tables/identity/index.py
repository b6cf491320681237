"""Numbers the distinct identities of rows, and finds them again."""

import numpy as np

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._hashing import mix
from nnmint_dask._jit import kernel

_AT_ONCE = 256


class Index:
    """A hash table from identities to 0, 1, 2, … in the order in which they were first added."""

    def __init__(self, capacity: int = 16) -> None:
        self._count = 0
        self._keys = np.empty((0, 2), np.uint64)
        self._reserve(max(capacity, 1))

    @classmethod
    def of(cls, hashes: Hashes) -> "Index":
        index = cls(len(hashes))
        index.add(hashes)
        return index

    def __len__(self) -> int:
        return self._count

    @property
    def keys(self) -> Hashes:
        return self._keys[: self._count]

    @property
    def nbytes(self) -> int:
        return self._keys.nbytes + self.slots.nbytes

    def add(self, hashes: Hashes) -> Integers:
        """Return each identity's number, and give new ones the next."""
        numbers, done = np.empty(len(hashes), np.int32), 0
        while True:
            done, self._count = _add(self.slots, self._keys, self._count, hashes, numbers, done)
            if done == len(hashes):
                return numbers
            self._reserve(2 * len(self._keys))

    def find(self, hashes: Hashes) -> Integers:
        """Return each identity's number, or -1."""
        return find_all(self.slots, self.keys, hashes)

    def _reserve(self, capacity: int) -> None:
        known = self.keys
        self._keys, self._count = np.empty((capacity, 2), np.uint64), 0
        self.slots = np.zeros(1 << (2 * capacity).bit_length(), np.uint32)
        if len(known):
            self.add(known)


@kernel
def _slot(slots: Integers, keys: Hashes, one: np.uint64, other: np.uint64) -> np.uint64:
    """Return where the identity is, or the empty slot where it belongs. Slots hold number + 1."""
    mask = np.uint64(len(slots) - 1)
    at = one & mask
    while slots[at] and (keys[slots[at] - 1, 0] != one or keys[slots[at] - 1, 1] != other):
        at = (at + np.uint64(1)) & mask
    return at


@kernel
def look_up(slots: Integers, keys: Hashes, one: np.uint64, other: np.uint64, last: int) -> int:
    """Return the identity's number, or -1. Sorted rows lie at or after the `last` one found."""
    for guess in (last + 1, last):
        if 0 <= guess < len(keys) and keys[guess, 0] == one and keys[guess, 1] == other:
            return guess
    return int(slots[_slot(slots, keys, one, other)]) - 1


@kernel
def _add(
    slots: Integers, keys: Hashes, count: int, hashes: Hashes, numbers: Integers, done: int
) -> tuple[int, int]:
    last = -1
    for row in range(done, len(hashes)):
        one, other = hashes[row, 0], hashes[row, 1]
        if last + 1 < count and keys[last + 1, 0] == one and keys[last + 1, 1] == other:
            last += 1
        else:
            at = _slot(slots, keys, one, other)
            if slots[at] == 0:
                if count == len(keys):
                    return row, count
                keys[count, 0], keys[count, 1] = one, other
                count += 1
                slots[at] = count
            last = int(slots[at]) - 1
        numbers[row] = last
    return len(hashes), count


@kernel
def find_all(slots: Integers, keys: Hashes, hashes: Hashes) -> Integers:
    numbers, last = np.empty(len(hashes), np.int32), -1
    mask, in_order = np.uint64(len(slots) - 1), True
    for first in range(0, len(hashes), _AT_ONCE):
        some, out = hashes[first : first + _AT_ONCE], numbers[first : first + _AT_ONCE]
        if not in_order and len(keys):
            # Rows in no order miss the cache. In loops without branches, the misses overlap.
            for i in range(len(some)):
                out[i] = max(int(slots[some[i, 0] & mask]) - 1, 0)
            for i in range(len(some)):
                out[i] -= np.int32(keys[np.uint32(out[i]), 0] != some[i, 0])
        jumps = 0
        for i in range(len(some)):
            out[i] = look_up(slots, keys, some[i, 0], some[i, 1], last if in_order else out[i] - 1)
            jumps += not 0 <= out[i] - last <= 1
            last = out[i]
        in_order = jumps < _AT_ONCE // 4
    return numbers


@kernel
def signatures(hashes: Hashes, start: Integers, rows: Integers) -> Hashes:
    """Return an identity for each set of rows `rows[start[k]:start[k + 1]]`, in any order."""
    signed = np.zeros((len(start) - 1, 2), np.uint64)
    for k in range(len(signed)):
        one = other = np.uint64(0)
        for row in rows[start[k] : start[k + 1]]:
            one += mix(hashes[row, 0] + np.uint64(1))
            other += mix(hashes[row, 1] + np.uint64(1))
        signed[k, 0], signed[k, 1] = one, other
    return signed


@kernel
def first_rows(numbers: Integers, count: int) -> Integers:
    """Return the first row with each number, or -1."""
    first = np.full(count, -1, np.int64)
    for row in range(len(numbers) - 1, -1, -1):
        first[numbers[row]] = row
    return first
