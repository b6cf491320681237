"""The factor U of a covariance that has one block for each period, and none between periods."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers

FEW_VALUES = 2_000_000  # a factor with no more, zeros included, is held as a plain matrix


class Blocks(NamedTuple):
    """Some periods that share one matrix."""

    matrix: Floats  # series × rank
    places: Integers  # periods × series: each one's row of U, or -1


@dataclass(frozen=True)
class BlockFactor:
    """Its columns run period by period. It takes `@` with a vector on either side."""

    n_rows: int
    kinds: list[Blocks]
    __array_ufunc__ = None  # so that NumPy leaves `vector @ factor` to us

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, sum(len(places) * matrix.shape[1] for matrix, places in self.kinds)

    @property
    def nbytes(self) -> int:
        return sum(matrix.nbytes + places.nbytes for matrix, places in self.kinds)

    def periods(self) -> Iterator[tuple[Floats, Integers, slice]]:
        """Yield each period's matrix, its rows' places, and its columns."""
        end = 0
        for matrix, places in self.kinds:
            for own in places:
                end += matrix.shape[1]
                yield matrix, own, slice(end - matrix.shape[1], end)

    def __matmul__(self, z: Floats) -> Floats:
        out, end = np.zeros(self.n_rows + 1), 0
        for matrix, places in self.kinds:
            first, end = end, end + len(places) * matrix.shape[1]
            out.put(places, z[first:end].reshape(len(places), -1) @ matrix.T)
        return out[:-1]

    def __rmatmul__(self, vector: Floats) -> Floats:
        padded = np.append(vector, 0.0)
        return np.concatenate([(padded.take(p) @ matrix).ravel() for matrix, p in self.kinds])

    def squares(self) -> Floats:
        """Return the diagonal of U Uᵀ."""
        out = np.zeros(self.n_rows + 1)
        for matrix, places in self.kinds:
            out[places] = np.einsum("it,it->i", matrix, matrix)
        return out[:-1]

    def of(self, kept: Flags) -> "Floats | BlockFactor":
        place = np.append(np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, -1), -1)
        return block_factor(int(kept.sum()), [Blocks(m, place[p]) for m, p in self.kinds])

    def scaled(self, scale: Floats) -> "BlockFactor":
        """Return U with each row times its `scale`, after which periods share no matrix."""
        own = [Blocks(m * scale[places, None], places[None]) for m, places, _ in self.periods()]
        return BlockFactor(self.n_rows, own)

    def dense(self) -> Floats:
        out = np.zeros((self.n_rows + 1, self.shape[1]))
        for matrix, places, columns in self.periods():
            out[places, columns] = matrix
        return out[:-1]


def block_factor(n_rows: int, kinds: list[Blocks]) -> Floats | BlockFactor:
    """Leave out the periods that have no row."""
    kinds = [Blocks(matrix, places[(places >= 0).any(axis=1)]) for matrix, places in kinds]
    factor = BlockFactor(n_rows, [blocks for blocks in kinds if len(blocks.places)])
    return factor.dense() if n_rows * factor.shape[1] <= FEW_VALUES else factor
