"""The weightings that need no residuals."""

import numpy as np

from nnmint_dask._hierarchy.scope import Scope
from nnmint_dask._weights.covariance import Covariance


def ols(scope: Scope, _residuals: object) -> Covariance:
    return Covariance(np.ones(scope.n_series))


def wls_struct(scope: Scope, _residuals: object) -> Covariance:
    """Each series' variance is the number of bottom series that it sums, times its length."""
    return Covariance(scope.extents())
