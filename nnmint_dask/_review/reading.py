"""What a task sees of a finished output: whole files, cut into blocks of like problems."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._errors import InputError
from nnmint_dask._io.source import Fragment, Scanner, Source
from nnmint_dask._options import TableOptions
from nnmint_dask._runtime.worker import CACHES
from nnmint_dask._solvers.certificate import add_up
from nnmint_dask._tables.axes import describe_series
from nnmint_dask._tables.columns import flags_of, numbers_of
from nnmint_dask._tables.identity.labels import cell_text
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.catalog import Catalog
from nnmint_dask._tables.match import ProblemTable
from nnmint_dask._tables.reconcile import Companions


@dataclass(frozen=True)
class Share:
    """The files that one task reads. Each holds whole problems."""

    fragments: list[Fragment]
    scanner: Scanner
    options: TableOptions
    hierarchy: Source | None
    memory: int

    def blocks(self) -> list["Block"]:
        table = pa.concat_tables(self.scanner.batches(self.fragments))
        source = self.hierarchy
        companions = Companions()
        if source is not None:
            companions = Companions(
                lambda: source.read_hierarchy(self.options.id).by_level(),
                f"{source.token} by level",
            )
        contents = Contents(companions.problem_table(table, self.options, CACHES))
        try:
            return list(contents.blocks())
        except InputError as error:
            raise self.misfit(str(error).splitlines()[0]) from None

    def misfit(self, cause: str) -> InputError:
        """Word rows that contradict their hierarchy. They did not when they were written."""
        if self.hierarchy is None:
            return InputError(
                f"The output has changed since it was written. {cause}\n"
                "Run `nnmint reconcile` again with --overwrite."
            )
        return InputError(
            f"The hierarchy {self.hierarchy.name} does not fit the output. {cause}\n"
            "Pass --hierarchy with the one that the run used. If this is it, the output changed."
        )


class Contents:
    """A share's table, with the columns that its blocks use as arrays."""

    def __init__(self, layout: ProblemTable) -> None:
        table, options = layout.table, layout.options
        self.layout = layout
        self.bases = [numbers_of(table[name]) for name in options.value]
        self.reconciled = [numbers_of(table[name]) for name in options.reconciled_columns]
        self.fixed = flags_of(table[options.fixed]) if options.fixed else None
        times = layout.problems.examples[options.time].combine_chunks()
        self.times: list[str] = as_text(times, is_time=True).to_pylist()

    def blocks(self) -> Iterator["Block"]:
        for group, members in self.layout.groups():
            for horizons in self.layout.horizons(members):
                yield Block(self, group, horizons.catalog, horizons.problems, horizons.rows)


@dataclass(frozen=True, eq=False)
class Block:
    """Problems of one group with the same series. Its arrays are horizons × series."""

    contents: Contents
    group: Hashes
    catalog: Catalog
    problems: Integers
    rows: Integers

    @property
    def options(self) -> TableOptions:
        return self.contents.layout.options

    @property
    def n_aggregates(self) -> int:
        return self.catalog.structure.n_aggregates

    @cached_property
    def times(self) -> list[str]:
        return [self.contents.times[problem] for problem in self.problems.tolist()]

    def base(self, model: int) -> Floats:
        return self.contents.bases[model].take(self.rows)

    def reconciled(self, model: int) -> Floats:
        return self.contents.reconciled[model].take(self.rows)

    def fixed(self) -> Flags | None:
        return None if self.contents.fixed is None else self.contents.fixed.take(self.rows)

    def summed_up(self, values: Floats) -> Floats:
        """Return a copy whose aggregates are sums of the bottom series. A NaN spreads upwards."""
        sums = np.array(values, order="C")
        for horizon in sums:
            add_up(self.catalog.structure.graph, horizon)
        return sums

    def labels(self, series: int, columns: Sequence[str]) -> dict[str, str]:
        """Return those of the group and key columns that a series sets."""
        table, row = self.contents.layout.table, int(self.rows[0, series])
        cells = ((column, cell_text(table, row, column)) for column in columns)
        return {column: text for column, text in cells if text is not None}

    def describe_forecast(self, horizon: int, series: int) -> str:
        layout, row = self.contents.layout, int(self.rows[horizon, series])
        name = describe_series(layout.table, row, self.options.axes)
        return f"{name} in {layout.describe_problem(int(self.problems[horizon]))}"
