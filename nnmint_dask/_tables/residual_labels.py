"""Explains series without residuals: keys written differently, or items that are new."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._errors import SeriesFault
from nnmint_dask._options import TableOptions
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import group_identities, split_groups
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.near_matches import describe_near_match, near_matches
from nnmint_dask._tables.identity.row_sets import RowSets
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._warnings import warn

_FEW = 0.1  # of a level's series. New items do not explain why no more have residuals.


class ResidualLabels:
    """The group and series columns of residuals: a row for each series, in order of arrival."""

    def __init__(self) -> None:
        self._tables: list[pa.Table] = []
        self._by_group: tuple[pa.Table, RowSets, Index] | None = None

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in self._tables)

    def add(self, table: pa.Table) -> None:
        for k, column in enumerate(table.columns):
            # A few rows must not hold on to the dictionary of a whole batch.
            if pa.types.is_dictionary(column.type) and len(column.chunk(0).dictionary) > len(table):
                labels = column.cast(column.type.value_type).dictionary_encode()
                table = table.set_column(k, table.field(k), labels.cast(column.type))
        self._tables.append(table)

    def column(self, name: str) -> pa.ChunkedArray:
        chunks = [as_text(table[name].combine_chunks()).cast(pa.string()) for table in self._tables]
        return pa.chunked_array(chunks, pa.string())

    def near_matches(
        self, lacking: pa.Table, used: Integers, axes: Axes, role: str = "residuals"
    ) -> tuple[int, str]:
        """Count the `lacking` series that nearly match one not `used`, and describe the first."""
        if not self._tables or lacking.num_rows == 0:
            return 0, ""
        if self._by_group is None:
            labels = pa.concat_tables(self._tables).combine_chunks()
            groups = split_groups(labels, axes)
            self._by_group = labels, groups, Index.of(groups.hashes)
        labels, groups, index = self._by_group
        group = index.find(group_identities(lacking.slice(0, 1), axes))[0]
        if group < 0:
            columns, unused = axes.group, groups.examples
        else:
            series = groups[group]
            columns, unused = axes.group_and_series, labels.take(series[~np.isin(series, used)])
        rows, matches = near_matches(lacking, unused, columns)
        if len(rows) == 0:
            return 0, ""
        pair = (lacking, rows[0], unused, matches[0])
        return len(rows), describe_near_match(*pair, columns, role)


@dataclass
class Coverage:
    """Which series have any residual. It adds up across the shards of a problem."""

    bottom: int = 0
    covered_bottom: int = 0
    # By level: its series, those that have residuals, and one that has none.
    levels: dict[int, tuple[int, int, str]] = field(default_factory=dict)
    near: tuple[int, str] = (0, "")  # what `near_matches` says of those without

    @classmethod
    def of(
        cls, level: Integers, n_aggregates: int, has_any: Flags, describe: Callable[[int], str]
    ) -> "Coverage":
        counts = np.bincount(level)
        covered = np.bincount(level[has_any], minlength=len(counts))
        lacking = np.flatnonzero(~has_any)
        first = np.sort(lacking[np.unique(level[lacking], return_index=True)[1]])
        examples = {int(level[i]): describe(i) for i in first.tolist()}
        levels = {
            k: (int(counts[k]), int(covered[k]), examples.get(k, ""))
            for k in (*examples, *np.flatnonzero(counts).tolist())
        }
        return cls(len(level) - n_aggregates, int(has_any[n_aggregates:].sum()), levels)

    def add(self, other: "Coverage") -> None:
        self.bottom += other.bottom
        self.covered_bottom += other.covered_bottom
        for k, (count, covered, example) in other.levels.items():
            known = self.levels.get(k, (0, 0, ""))
            self.levels[k] = known[0] + count, known[1] + covered, known[2] or example
        self.near = self.near[0] + other.near[0], self.near[1] or other.near[1]

    def check(self, options: TableOptions, bottom: Integers | Sequence[int] = ()) -> None:
        """Raise or warn where new items cannot explain the series without residuals.

        A `SeriesFault` names the `bottom` series.
        """
        count, example = self.near
        stand_in = "a typical variance" if options.needs_residuals else "the residuals of others"
        if self.bottom and not self.covered_bottom:
            raise SeriesFault(
                "No bottom series has a residual",
                (f"There is {example}. " if count else "")
                + "Give two or more residuals of each series, with keys and groups written as "
                f"in the forecasts{_without_residuals(options)}.",
                bottom,
            )
        if count:
            warn(
                "residual-keys",
                f"Series get {stand_in}, since their residuals have other keys",
                count=count,
                example=example,
                remedy="Write the keys of the residuals as those of the forecasts.",
            )
        elif bare := [own for own in self.levels.values() if own[1] < _FEW * own[0]]:
            warn(
                "residual-levels",
                f"Series get {stand_in}, since few or none in their level have residuals",
                count=sum(count - covered for count, covered, _ in bare),
                example=bare[0][2] or "the total",
                remedy="Give residuals for every level, with keys written as in the forecasts.",
            )


def _without_residuals(options: TableOptions) -> str:
    """Return the end of a remedy: the options that would need no residuals, if there are any."""
    if any(recipe.source == "residuals" for recipe in options.recipes):
        return ""
    changes = [spell("weights", "wls_struct")] if options.needs_residuals else []
    changes += [spell("dependence", "hierarchy")] if options.draws_use_residuals else []
    return f", or use {' and '.join(changes)}"
