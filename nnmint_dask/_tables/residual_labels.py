"""Explains series without residuals: keys written differently, or items that are new."""

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._errors import SeriesFault
from nnmint_dask._options import TableOptions
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import group_identities, split_groups
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import describe_cells
from nnmint_dask._tables.identity.near_matches import describe_near_match, near_matches
from nnmint_dask._tables.identity.row_sets import RowSets
from nnmint_dask._tables.layouts.catalog import Catalog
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


def check_coverage(
    catalog: Catalog,
    labels: pa.Table,
    rows: Integers,
    has_any: Flags,
    near: tuple[int, str],
    options: TableOptions,
) -> None:
    """Raise or warn where new items cannot explain the series without residuals.

    `rows` are the catalog's series in `labels`, and `near` is what `near_matches` says of them.
    """
    (count, example), n_aggregates = near, catalog.structure.n_aggregates
    stand_in = "a typical variance" if options.needs_residuals else "the residuals of others"
    if n_aggregates < len(rows) and not has_any[n_aggregates:].any():
        raise SeriesFault(
            "No bottom series has a residual",
            (f"There is {example}. " if count else "")
            + "Give two or more residuals of each series, with keys and groups written as "
            f"in the forecasts{_without_residuals(options)}.",
            np.arange(n_aggregates, len(rows)),
        )
    if count:
        warn(
            "residual-keys",
            f"Series get {stand_in}, since their residuals have other keys",
            count=count,
            example=example,
            remedy="Write the keys of the residuals as those of the forecasts.",
        )
        return
    is_bare = np.bincount(catalog.level, has_any) < _FEW * np.bincount(catalog.level)
    if len(bare := np.flatnonzero(is_bare[catalog.level] & ~has_any)):
        warn(
            "residual-levels",
            f"Series get {stand_in}, since few or none in their level have residuals",
            count=len(bare),
            example=describe_cells(labels, rows[bare[0]], labels.column_names) or "the total",
            remedy="Give residuals for every level, with keys written as in the forecasts.",
        )


def _without_residuals(options: TableOptions) -> str:
    """Return the end of a remedy: the options that would need no residuals, if there are any."""
    if any(recipe.source == "residuals" for recipe in options.recipes):
        return ""
    changes = [spell("weights", "wls_struct")] if options.needs_residuals else []
    changes += [spell("dependence", "hierarchy")] if options.draws_use_residuals else []
    return f", or use {' and '.join(changes)}"
