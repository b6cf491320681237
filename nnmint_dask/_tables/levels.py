"""A name that has moved."""

from nnmint_dask._tables.history import split_of

__all__ = ["split_of"]
