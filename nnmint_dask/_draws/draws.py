"""The draws of one problem, in the solver's blocks, and the threads that share them."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, TypeVar

import numpy as np

from nnmint_dask._allocator import trim
from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.block.lanes import LANES, aligned

Item = TypeVar("Item")

_CHUNK_VALUES = 2**16  # so that a chunk and its sort keys stay within the cache
_SHARED_VALUES = 2**19  # for fewer, starting threads costs more than it saves
_LARGE_VALUES = 2**24


class Draws:
    """Draw k of series i is `blocks[k // LANES, i, k % LANES]`. Spare places repeat the last draw.

    They are written and read a chunk at a time: some series, each with a row of all its draws.
    """

    def __init__(self, n_series: int, count: int, threads: int = 1) -> None:
        self.n_series, self.count = n_series, count
        self.make_room()
        self.blocks: Floats = aligned(-(-count // LANES), n_series)
        self.threads = threads if self.blocks.size > _SHARED_VALUES else 1

    def make_room(self) -> None:
        """Give back the freed memory that large blocks and other threads could not reuse."""
        if self.n_series * self.count > _LARGE_VALUES:
            trim()

    def put(self, series: slice, chunk: Floats) -> None:
        _put(self.blocks, series.start, np.ascontiguousarray(chunk))

    def take(self, series: slice) -> Floats:
        chunk = np.empty((series.stop - series.start, self.count))
        _take(self.blocks, series.start, chunk)
        return chunk

    def copy_to(self, out: Floats, rows: Integers, shown: Flags | None = None) -> None:
        """Write the draws of each series, or of those `shown`, to its row of `out`."""

        def copy(series: slice) -> None:
            kept = slice(None) if shown is None else shown[series]
            out[rows[series][kept]] = self.take(series)[kept]

        self.each_chunk(copy)

    def each_chunk(self, work: Callable[[slice], Any], first: int = 0, end: int = -1) -> None:
        """Call `work` on the series from `first` up to `end`, or all of them."""
        self.share(work, chunks(first, self.n_series if end < 0 else end, self.count))

    def each_block(self, work: Callable[[Floats, range], Any]) -> list[Any]:
        """Return `work` of each block, and of the draws in its first lanes."""
        blocks = [range(k, min(k + LANES, self.count)) for k in range(0, self.count, LANES)]
        return self.share(lambda own: work(self.blocks[own.start // LANES], own), blocks)

    def share(self, work: Callable[[Item], Any], items: Sequence[Item]) -> list[Any]:
        """Return `work` of each item. The items do not depend on the threads, so no result does."""
        if self.threads == 1:
            return list(map(work, items))
        context = copy_context()  # for the spelling of errors
        pool = ThreadPoolExecutor(self.threads, "nnmint-draws")
        try:
            return list(pool.map(lambda item: context.copy().run(work, item), items))
        finally:
            pool.shutdown(cancel_futures=True)


def chunks(first: int, end: int, count: int) -> list[slice]:
    step = max(_CHUNK_VALUES // count, 1)
    return [slice(start, min(start + step, end)) for start in range(first, end, step)]


@kernel
def _put(blocks: Floats, first: int, chunk: Floats) -> None:
    last = chunk.shape[1] - 1
    for b in range(len(blocks)):
        block = blocks[b, first:]
        for i in range(len(chunk)):
            for place in range(LANES):
                block[i, place] = chunk[i, np.uint64(min(b * LANES + place, last))]


@kernel
def _take(blocks: Floats, first: int, chunk: Floats) -> None:
    for b in range(len(blocks)):
        block, start = blocks[b, first:], np.uint64(b * LANES)
        for i in range(len(chunk)):
            for place in range(np.uint64(min(LANES, chunk.shape[1] - b * LANES))):
                chunk[i, start + place] = block[i, place]
