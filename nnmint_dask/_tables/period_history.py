"""A name that has moved."""

from nnmint_dask._tables.period_residuals import PeriodHistory

__all__ = ["PeriodHistory"]
