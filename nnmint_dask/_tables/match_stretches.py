"""Names that `ProblemTable` and `Horizons` take the place of."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from nnmint_dask._arrays import Integers
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.match import Horizons, ProblemTable
from nnmint_dask._tables.stretch_rows import StretchRows


class Stretches(Horizons):
    cells: Any

    @property
    def arranged(self) -> StretchRows:
        return StretchRows(self.cells.stretch, self.catalog, self.cells.rows, self.cells.source)

    @property
    def hidden(self) -> Any:
        return self.cells.hidden

    @property
    def shares(self) -> Any:
        return self.cells.shares


class StretchTable(ProblemTable):
    periods: Any

    def __init__(self, *given: Any) -> None:
        super().__init__(*given, calendar=getattr(self, "_calendar", None))  # type: ignore[misc]

    def horizons(self, problems: Integers) -> Iterator[Stretches]:
        return (Stretches(**vars(own)) for own in super().horizons(problems))


def split_table(table: pa.Table, options: TableOptions, *companions: Any) -> ProblemTable:
    return (StretchTable if options.period else ProblemTable)(table, options, *companions)
