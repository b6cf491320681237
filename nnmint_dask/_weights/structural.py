"""The weightings that need no residuals."""

import numpy as np

from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._weights.covariance import Covariance


def ols(structure: Structure, _residuals: object) -> Covariance:
    return Covariance(np.ones(structure.n_series))


def wls_struct(structure: Structure, _residuals: object) -> Covariance:
    """Each series' variance is the number of bottom series that it sums, times its length."""
    return Covariance(structure.extents())
