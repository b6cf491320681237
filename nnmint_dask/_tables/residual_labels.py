"""A name that has moved."""

from nnmint_dask._tables.residuals import Coverage

__all__ = ["Coverage"]
