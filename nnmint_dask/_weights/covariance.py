"""The error covariance W."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._weights.block_factor import BlockFactor, Blocks


@dataclass(frozen=True)
class Covariance:
    """W = diag(variance) + factor factorᵀ, in the structure's order of series."""

    variance: Floats
    factor: Any = None  # series × rank: an array or, over several periods, a `BlockFactor`
    shrinkage: float | None = None
    floored: int = 0  # series whose residuals are zero or negligible
    imputed: int = 0  # series with fewer than two residuals

    @property
    def nbytes(self) -> int:
        return self.variance.nbytes + (0 if self.factor is None else self.factor.nbytes)

    def diagonal(self) -> Floats:
        if self.factor is None:
            return self.variance
        if isinstance(self.factor, BlockFactor):
            return self.variance + self.factor.squares()
        return self.variance + np.einsum("it,it->i", self.factor, self.factor)

    def dense_factor(self) -> Floats:
        if isinstance(self.factor, BlockFactor):
            return self.factor.dense()
        return np.empty((len(self.variance), 0)) if self.factor is None else self.factor

    def of(self, kept: Flags) -> "Covariance":
        """Return the covariance of the `kept` series."""
        factor = self.factor
        if factor is not None:
            factor = factor.of(kept) if isinstance(factor, BlockFactor) else factor[kept]
        return replace(self, variance=self.variance[kept], factor=factor)

    def with_diagonal(self, diagonal: Floats) -> "Covariance":
        """Return the covariance with the same correlations, and these variances."""
        if (factor := self.factor) is None:
            return replace(self, variance=diagonal)
        scale = np.sqrt(diagonal) / np.sqrt(self.diagonal())
        factor = (
            factor.scaled(scale) if isinstance(factor, BlockFactor) else factor * scale[:, None]
        )
        return replace(self, variance=self.variance * scale * scale, factor=factor)

    def given(self, exact: Flags) -> "Covariance":
        """Return the covariance conditional on the `exact` series having no error.

        Its inverse is the block of W⁻¹ for the other series, so the objective stays the same.
        """
        variance = np.where(exact, 0.0, self.variance)
        if self.factor is None:
            return replace(self, variance=variance)
        if not isinstance(self.factor, BlockFactor):
            factor = _conditional(self.factor, exact, self.variance[exact])
            return replace(self, variance=variance, factor=factor)
        kinds, is_exact = [], np.append(exact, False)
        for matrix, places in self.factor.kinds:
            has_any = is_exact[places].any(axis=1)
            kinds += [Blocks(matrix, places[~has_any])] * (not has_any.all())
            for own in places[has_any]:
                rows = is_exact[own]
                kinds.append(
                    Blocks(_conditional(matrix, rows, self.variance[own[rows]]), own[None])
                )
        return replace(self, variance=variance, factor=BlockFactor(len(exact), kinds))


def _conditional(factor: Floats, exact: Flags, variance: Floats) -> Floats:
    """`variance` is that of the `exact` rows."""
    scaled = factor[exact] / np.sqrt(variance)[:, None]
    information = np.eye(scaled.shape[1]) + scaled.T @ scaled
    conditional = factor @ np.linalg.inv(np.linalg.cholesky(information)).T
    conditional[exact] = 0.0
    return conditional
