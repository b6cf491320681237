"""Whole units for the problems of a table: reconciled forecasts in, and an added column out."""

from nnmint_dask._arrays import Floats
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._tables.added import AddedColumns
from nnmint_dask._tables.match import Horizons, ProblemTable
from nnmint_dask._tables.tally import Tally


def put_whole_units(
    split: ProblemTable,
    horizons: Horizons,
    model: int,
    bounds: Bounds,
    forecasts: Floats,
    added: AddedColumns,
    tally: Tally,
) -> None:
    """`forecasts` and `bounds` are horizons × series, in the structure's order."""
    raise NotImplementedError
