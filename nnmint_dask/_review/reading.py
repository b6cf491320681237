"""Reads a part of a finished output as arrays of horizons × series."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._errors import InputError
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._io.source import Fragment, Scanner, Source
from nnmint_dask._jit import kernel
from nnmint_dask._options import TableOptions
from nnmint_dask._runtime.worker import CACHES
from nnmint_dask._solvers.measurement import add_up
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import describe_series, time_labels
from nnmint_dask._tables.columns import flags_of, numbers_of
from nnmint_dask._tables.identity.labels import cell_text
from nnmint_dask._tables.layouts.catalog import Catalog
from nnmint_dask._tables.match import ProblemTable
from nnmint_dask._tables.reconcile import Companions


@dataclass(frozen=True)
class _Columns:
    """A part's columns as arrays, in the order of its rows. The lists go by value column."""

    base: list[Floats]
    reconciled: list[Floats]
    fixed: Flags | None
    quantiles: dict[str, Floats]  # base and reconciled, by name
    base_draws: Sequence[Floats] = ()  # once `base` holds their means


@dataclass(frozen=True, eq=False)
class OutputHorizons:
    """Problems of one group with the same series. Its arrays are horizons × series.

    A `model` is the number of a value column. Where rows are draws, each draw is a horizon,
    until `once_per_time` has averaged them.
    """

    part: ProblemTable
    columns: _Columns
    group: Hashes
    catalog: Catalog
    problems: Integers  # their numbers in the part
    rows: Integers  # the part's row for each horizon and series
    times: list[str]
    draw_rows: Sequence[Integers] = ()  # once draws are averaged: each horizon's draws × series

    @property
    def n_aggregates(self) -> int:
        return self.catalog.structure.n_aggregates

    def base(self, model: int) -> Floats:
        return self.columns.base[model].take(self.rows)

    def reconciled(self, model: int) -> Floats:
        return self.columns.reconciled[model].take(self.rows)

    def quantiles(self, names: Iterable[str]) -> Floats:
        """Return these columns of quantiles, as columns × horizons × series."""
        return np.stack([self.columns.quantiles[name].take(self.rows) for name in names])

    def fixed(self) -> Flags | None:
        return None if self.columns.fixed is None else self.columns.fixed.take(self.rows)

    def summed_up(self, values: Floats) -> Floats:
        """Return a copy whose aggregates are sums of the bottom series. A NaN spreads upwards."""
        sums = np.array(values, order="C")
        _add_up_each(self.catalog.structure.graph, sums.reshape(-1, sums.shape[-1]))
        return sums

    def labels(self, series: int, columns: Sequence[str]) -> dict[str, str]:
        """Return a series' text in each of the `columns` where it is not null."""
        table, row = self.part.table, int(self.rows[0, series])
        cells = ((column, cell_text(table, row, column)) for column in columns)
        return {column: text for column, text in cells if text is not None}

    def describe_forecast(self, horizon: int, series: int) -> str:
        name = describe_series(self.part.table, int(self.rows[horizon, series]), self.part.axes)
        return f"{name} in {self.part.describe_problem(int(self.problems[horizon]))}"


@kernel
def _add_up_each(graph: SumGraph, rows: Floats) -> None:
    for k in range(len(rows)):
        add_up(graph, rows[k])


def quantile_names(options: TableOptions) -> list[str]:
    """Return the columns of base and of reconciled quantiles. The options are `resolved`."""
    kinds = options.base_quantile_columns, options.quantile_columns
    return [name for value in options.value for of in kinds for name in of(value)]


@dataclass(frozen=True)
class OutputPart:
    """The files that one task reads. Each holds whole problems."""

    fragments: list[Fragment]
    scanner: Scanner
    options: TableOptions  # `resolved`
    hierarchy: Source | None
    memory: int  # the task's predicted peak

    @property
    def rows(self) -> int:
        return sum(fragment.rows for fragment in self.fragments)

    def read(self) -> list[OutputHorizons]:
        """Read the rows, and match each problem to its hierarchy as the run did."""
        options, source, companions = self.options, self.hierarchy, Companions()
        if source is not None:
            token = f"{source.token} by level"
            companions = Companions(lambda: source.read_hierarchy(options.id).by_level(), token)
        table = pa.concat_tables(self.scanner.batches(self.fragments))
        part = companions.problem_table(table, options, CACHES)
        columns = _Columns(
            base=[numbers_of(table[name]) for name in options.value],
            reconciled=[numbers_of(table[name]) for name in options.reconciled_columns],
            fixed=flags_of(table[options.fixed]) if options.fixed else None,
            quantiles={name: numbers_of(table[name]) for name in quantile_names(options)},
        )
        times = time_labels(part.problems.examples, part.axes)
        try:
            return [
                OutputHorizons(
                    part,
                    columns,
                    group,
                    horizons.catalog,
                    horizons.problems,
                    horizons.rows,
                    times=[times[problem] for problem in horizons.problems.tolist()],
                )
                for group, problems in part.groups()
                for horizons in part.horizons(problems)
            ]
        except InputError as error:
            raise self.changed_error(str(error).splitlines()[0]) from None

    def changed_error(self, cause: str) -> InputError:
        """The rows fitted their hierarchy when they were written, so one of the two has changed."""
        if self.hierarchy is None:
            return InputError(
                f"The output has changed since it was written. {cause}\n"
                f"Run `nnmint reconcile` again with {spell('overwrite', True)}."
            )
        return InputError(
            f"The hierarchy {self.hierarchy.name} does not fit the output. {cause}\n"
            f"Pass {spell('hierarchy')} with the one that the run used. "
            "If this is it, the output changed."
        )
