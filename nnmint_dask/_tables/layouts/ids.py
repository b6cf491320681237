"""The layout in which one column holds ids, and a table of its own gives their hierarchy."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._errors import SeriesFault, counted
from nnmint_dask._hierarchy.matrix import structure_from_matrix
from nnmint_dask._spelling import spell
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import hash_labels
from nnmint_dask._tables.layouts.keys import childless_fault
from nnmint_dask._tables.layouts.layout import DuplicateRows, Layout
from nnmint_dask._tables.layouts.misspelling import plain_spelling
from nnmint_dask._tables.layouts.series_index import Outline, SeriesIndex


@dataclass(frozen=True, eq=False)
class IdHierarchy:
    """Every series that a table of ids defines. A problem may hold only some of them."""

    series_index: SeriesIndex
    ids: pa.Array  # in the order of the index

    @property
    def nbytes(self) -> int:
        return self.series_index.nbytes + self.ids.nbytes

    def by_level(self) -> "IdHierarchy":
        """Return the hierarchy with levels to show results by. Depth gives them only in a tree."""
        structure = self.series_index.structure
        if structure.is_tree:
            return self
        level, names = structure.series_levels(), []
        for k in range(level[-1]):
            members = self.ids.take(np.flatnonzero(level == k))
            listed = f"{pc.min(members)}{', …' if len(members) > 1 else ''}"
            names.append("top" if k == 0 and len(members) == 1 else f"level {k} ({listed})")
        series_index = replace(self.series_index, level=level, level_names=(*names, "bottom"))
        return IdHierarchy(series_index, self.ids)

    def index_of(self, series: Integers, rows: Integers, allow_varying: bool) -> SeriesIndex:
        """Return the index of one problem, whose `rows` hold these `series`, or -1 if unknown."""
        present = np.zeros(len(self.ids), bool)
        present[series[series >= 0]] = True
        absent = np.flatnonzero(~present)
        if len(unknown := rows[series < 0]):
            what = f"{counted(len(unknown), 'id is', 'ids are')} not in the hierarchy,"
            remedy = f"Add them to {spell('hierarchy')}, or drop their rows."
            if len(absent):
                remedy += (
                    f" Or respell them: the hierarchy also has {listed_ids(self.ids, absent)}."
                )
            raise SeriesFault(what, remedy, unknown)
        if present.sum() < len(rows):
            raise DuplicateRows
        if present.all():
            return self.series_index
        for pair in self._split_ids[present[self._split_ids].sum(axis=1) == 1][:1]:
            lost, kept = self.ids.take(pair[np.argsort(present[pair])]).to_pylist()
            raise SeriesFault(
                f"The hierarchy has both {lost!r} and {kept!r}, but only {kept!r} has a row",
                f"If they are one series, spell it one way in {spell('hierarchy')}. "
                "If not, add the row.",
            )
        if allow_varying and present[self.series_index.structure.n_aggregates :].any():
            return self._restricted(present)
        remedy = (
            "Add the rows, with a null forecast for an aggregate that has none, "
            f"or pass {spell('allow_varying', True)} to leave absent ids out."
        )
        raise SeriesFault(
            f"{counted(len(absent), 'id')} of the hierarchy ({listed_ids(self.ids, absent)}) "
            f"{'has' if len(absent) == 1 else 'have'} no row",
            "Add the rows of at least one bottom series." if allow_varying else remedy,
        )

    @cached_property
    def _split_ids(self) -> Integers:
        """Pairs of ids that are spelt nearly alike, of which the second is a root.

        Two spellings of one id cut the hierarchy in two, so one of them has no parent.
        """
        roots = np.flatnonzero(np.diff(self.series_index.structure.graph.start) == 0)
        if len(roots) < 2:
            return np.zeros((0, 2), np.int64)
        spelling = Index().add(hash_labels(plain_spelling(self.ids), ""))
        root_of = np.full(len(spelling), -1)
        root_of[spelling[roots]] = roots
        pairs = np.column_stack([np.arange(len(spelling)), root_of[spelling]])
        return pairs[(pairs[:, 1] >= 0) & (pairs[:, 0] != pairs[:, 1])]

    def _restricted(self, present: Flags) -> SeriesIndex:
        """Return the index of the `present` series: their rows and columns of S."""
        from scipy import sparse

        whole = self.series_index.structure
        summing = sparse.vstack([whole.aggregation_matrix(), sparse.eye_array(whole.n_bottom)])
        kept, columns = np.flatnonzero(present), present[whole.n_aggregates :]
        if whole.is_tree:  # a parent must come before its only child
            kept = kept[np.argsort(self.series_index.level[kept], kind="stable")]
        structure, order = structure_from_matrix(summing.tocsr()[kept][:, columns])
        series, full = kept[order], self.series_index
        structure.within = whole, series
        index = Index.of(full.index.keys[series])
        return replace(full, structure=structure, index=index, level=full.level[series])


@dataclass(eq=False)
class IdLayout(Layout):
    option = "id"
    how_to_add_aggregates = "Check that the hierarchy links parents to their children."

    hierarchy: IdHierarchy

    def series_index(self, rows: Integers, childless: str, allow_varying: bool) -> SeriesIndex:
        hashes, whole = self.hashes.take(rows, axis=0), self.hierarchy.series_index
        series = whole.index.find(hashes)
        if self.axes.period:  # from which whole levels may be absent
            n_bottom = np.count_nonzero(series >= whole.structure.n_aggregates)
            allow_varying = allow_varying or n_bottom == whole.structure.n_bottom
        series_index = self.hierarchy.index_of(series, rows, allow_varying)
        if childless != "zero" and not series_index.structure.sizes.all():
            empty = np.flatnonzero(series_index.structure.sizes == 0)
            raise childless_fault(
                rows[np.isin(series_index.index.find(hashes), empty)],
                "Add the bottom series, drop such rows, "
                f"or pass {spell('childless', 'zero')} to give them 0.",
            )
        return series_index

    def is_bottom(self) -> Flags:
        whole = self.hierarchy.series_index
        return whole.index.find(self.hashes) >= whole.structure.n_aggregates

    def outline(self, childless: str) -> Outline:
        # An unknown id counts as an aggregate, since solving has the better message for it.
        return Outline(not self.is_bottom().all(), has_bottom=True)


def listed_ids(ids: pa.Array, chosen: Any, separator: str = ", ", most: int = 8) -> str:
    shown = ids.take(chosen[:most]).to_pylist()
    return separator.join([*shown, "…"] if len(chosen) > most else shown)
