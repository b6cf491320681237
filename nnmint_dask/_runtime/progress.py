"""Moved to `tasks.py`."""

from nnmint_dask._runtime.tasks import Progress

__all__ = ["Progress"]
