"""The error covariance W."""

from dataclasses import dataclass, replace

import numpy as np

from nnmint_dask._arrays import Flags, Floats


@dataclass(frozen=True)
class Covariance:
    """W = diag(variance) + factor factorᵀ, in the structure's order of series."""

    variance: Floats
    factor: Floats | None = None  # series × rank
    shrinkage: float | None = None
    floored: int = 0  # series whose residuals are zero or negligible
    imputed: int = 0  # series with fewer than two residuals

    @property
    def nbytes(self) -> int:
        return self.variance.nbytes + (0 if self.factor is None else self.factor.nbytes)

    def diagonal(self) -> Floats:
        if self.factor is None:
            return self.variance
        return self.variance + np.einsum("it,it->i", self.factor, self.factor)

    def of(self, kept: Flags) -> "Covariance":
        """Return the covariance of the `kept` series."""
        factor = None if self.factor is None else self.factor[kept]
        return replace(self, variance=self.variance[kept], factor=factor)

    def given(self, exact: Flags) -> "Covariance":
        """Return the covariance conditional on the `exact` series having no error.

        Its inverse is the block of W⁻¹ for the other series, so the objective stays the same.
        """
        variance = np.where(exact, 0.0, self.variance)
        if self.factor is None:
            return replace(self, variance=variance)
        scaled = self.factor[exact] / np.sqrt(self.variance[exact])[:, None]
        information = np.eye(scaled.shape[1]) + scaled.T @ scaled
        factor = self.factor @ np.linalg.inv(np.linalg.cholesky(information)).T
        factor[exact] = 0.0
        return replace(self, variance=variance, factor=factor)
