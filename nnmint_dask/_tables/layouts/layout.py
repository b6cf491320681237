"""What the layouts have in common: each turns rows into a hierarchy."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import pyarrow as pa

from nnmint_dask._arrays import Flags, Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._tables.layouts.series_index import Outline, SeriesIndex


class DuplicateRows(Exception):
    """Two rows name the same series."""


@dataclass(eq=False)
class Layout(ABC):
    """How the rows of one table say what adds up to what."""

    option: ClassVar[str]  # the option that names the columns of `axes.series`
    how_to_add_aggregates: ClassVar[str]  # the remedy for an input that has none

    table: pa.Table
    axes: Axes
    hashes: Hashes  # the identity of each row's series

    @abstractmethod
    def series_index(self, rows: Integers, childless: str, allow_varying: bool) -> SeriesIndex:
        """Return the series index of the problem in `rows`.

        Raises `DuplicateRows`, or a `SeriesFault` that names rows of the table.
        """

    @abstractmethod
    def is_bottom(self) -> Flags:
        """Return the rows that are bottom series, whatever other rows their problem has."""

    @abstractmethod
    def outline(self, childless: str) -> Outline:
        """Return as much of the outline as single rows show, for a table of partial problems."""
