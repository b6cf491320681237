"""Reads a hierarchy of ids from a table of its own: a parent, child list or an S_df."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Flags, Hashes, Integers
from nnmint_dask._errors import InputError, SeriesFault, counted, suggest
from nnmint_dask._hierarchy.forest import structure_from_parents
from nnmint_dask._hierarchy.graph import group_by
from nnmint_dask._hierarchy.levels import depths, disjoint_levels
from nnmint_dask._hierarchy.matrix import structure_from_matrix
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._tables.columns import is_number, numbers_of
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import hash_labels
from nnmint_dask._tables.identity.near_matches import plain_spelling
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.catalog import Catalog
from nnmint_dask._tables.layouts.keys import DuplicateRows

MAX_SHARED_DEPTH = 1_000  # where ids have several parents; a tree may be of any depth
LIST_COLUMNS = ("parent", "child")


@dataclass(frozen=True, eq=False)
class IdHierarchy:
    catalog: Catalog
    ids: pa.Array  # in the catalog's order

    @property
    def nbytes(self) -> int:
        return self.catalog.nbytes + self.ids.nbytes

    def by_level(self) -> "IdHierarchy":
        """Return the hierarchy with levels to show results by. Depth gives them only in a tree."""
        structure = self.catalog.structure
        if structure.is_tree:
            return self
        level = disjoint_levels(structure)
        names = []
        for k in range(level.max() + 1):
            members = self.ids.take(np.flatnonzero(level == k))
            listed = f"{pc.min(members)}{', …' if len(members) > 1 else ''}"
            names.append("top" if k == 0 and len(members) == 1 else f"level {k} ({listed})")
        level = np.concatenate([level, np.full(structure.n_bottom, len(names), np.int32)])
        catalog = replace(self.catalog, level=level, level_names=(*names, "bottom"))
        return IdHierarchy(catalog, self.ids)

    def catalog_for(
        self, hashes: Hashes, rows: Integers, allow_varying: bool, childless: str
    ) -> Catalog:
        """Return the catalog of the problem in `rows`. A `SeriesFault` names rows of the table."""
        own = hashes.take(rows, axis=0)
        catalog = self._catalog_of(self.catalog.index.find(own), rows, allow_varying)
        if childless != "zero" and not catalog.structure.sizes.all():
            empty = np.flatnonzero(catalog.structure.sizes == 0)
            raise SeriesFault(
                f"{counted(len(empty), 'aggregate has', 'aggregates have')} nothing beneath",
                "Add the bottom series, drop such rows, or pass --childless zero to give them 0.",
                rows[np.isin(catalog.index.find(own), empty)],
            )
        return catalog

    def _catalog_of(self, series: Integers, rows: Integers, allow_varying: bool) -> Catalog:
        present = np.zeros(len(self.ids), bool)
        present[series[series >= 0]] = True
        absent = np.flatnonzero(~present)
        if len(unknown := rows[series < 0]):
            what = f"{counted(len(unknown), 'id is', 'ids are')} not in the hierarchy,"
            remedy = "Add them to --hierarchy, or drop their rows."
            if len(absent):
                remedy += f" Or respell them: the hierarchy also has {_listed(self.ids, absent)}."
            raise SeriesFault(what, remedy, unknown)
        if present.sum() < len(rows):
            raise DuplicateRows
        if present.all():
            return self.catalog
        for pair in self._split_ids[present[self._split_ids].sum(axis=1) == 1][:1]:
            lost, found = self.ids.take(pair[np.argsort(present[pair])]).to_pylist()
            raise SeriesFault(
                f"The hierarchy has both {lost!r} and {found!r}, but only {found!r} has a row",
                "If they are one series, spell it one way in --hierarchy. If not, add the row.",
            )
        if allow_varying and present[self.catalog.structure.n_aggregates :].any():
            return self._restricted(present)
        remedy = (
            "Add the rows, with a null forecast for an aggregate that has none, "
            "or pass --allow-varying to leave absent ids out."
        )
        raise SeriesFault(
            f"{counted(len(absent), 'id')} of the hierarchy ({_listed(self.ids, absent)}) "
            f"{'has' if len(absent) == 1 else 'have'} no row",
            "Add the rows of at least one bottom series." if allow_varying else remedy,
        )

    @cached_property
    def _split_ids(self) -> Integers:
        """Pairs of ids that are spelt nearly alike, of which the second is a root.

        Two spellings of one id cut the hierarchy in two, so one of them has no parent.
        """
        roots = np.flatnonzero(np.diff(self.catalog.structure.graph.start) == 0)
        if len(roots) < 2:
            return np.zeros((0, 2), np.int64)
        spelling = Index().add(hash_labels(plain_spelling(self.ids), ""))
        root_of = np.full(len(spelling), -1)
        root_of[spelling[roots]] = roots
        pairs = np.column_stack([np.arange(len(spelling)), root_of[spelling]])
        return pairs[(pairs[:, 1] >= 0) & (pairs[:, 0] != pairs[:, 1])]

    def _restricted(self, present: Flags) -> Catalog:
        from scipy import sparse

        whole = self.catalog.structure
        summing = sparse.vstack([whole.aggregation_matrix(), sparse.eye_array(whole.n_bottom)])
        kept, columns = np.flatnonzero(present), present[whole.n_aggregates :]
        structure, order = structure_from_matrix(summing.tocsr()[kept][:, columns])
        series, full = kept[order], self.catalog
        index = Index.of(full.index.keys[series])
        return Catalog(structure, index, full.level[series], full.level_names)


def read_id_hierarchy(table: pa.Table, id_column: str, name: str) -> IdHierarchy:
    """`name` is what messages call the table."""
    if table.num_rows == 0:
        raise InputError(f"The hierarchy {name} has no rows.")
    if set(LIST_COLUMNS) <= set(table.column_names):
        return _with_levels(*_from_list(table, id_column, name), id_column)
    return _from_summing_table(table, id_column, name)


def labelled_hierarchy(
    summing: Any, ids: pa.Array, bottom_ids: pa.Array, id_column: str, name: str
) -> IdHierarchy:
    """Return the hierarchy of a summing matrix whose rows and columns have these ids."""
    ids, index = as_text(ids).cast(pa.large_string()), Index(len(ids))
    numbers = index.add(hash_labels(ids, id_column))
    if ids.null_count or len(index) < len(ids):
        row = ids.is_null().index(True).as_py()
        row = row if row >= 0 else int(np.argmax(numbers != np.arange(len(ids))))
        raise InputError(
            f"Row {row + 1} of the hierarchy {name} has an empty or repeated id ({ids[row]}). "
            "Give each series one row."
        )
    bottom = index.find(hash_labels(as_text(bottom_ids), id_column))
    try:
        structure, order = structure_from_matrix(summing, bottom if (bottom >= 0).all() else None)
    except InputError as error:
        raise InputError(f"The hierarchy {name} is not a summing matrix S. {error}") from None
    return _with_levels(structure, ids.take(order), id_column)


def refuse_text_entries(texts: list[str], ids: pa.Array, name: str) -> None:
    """A text column of an S_df only describes its rows, unless it is that of a bottom series."""
    named = pa.array(texts, pa.large_string())
    for column in named.filter(pc.is_in(named, as_text(ids).cast(pa.large_string())))[:1]:
        raise InputError(
            f"The column '{column}' of the hierarchy {name} holds text, but is named after a "
            "series. Give it the numbers 0 and 1."
        )


def _with_levels(structure: Structure, ids: pa.Array, id_column: str) -> IdHierarchy:
    depth = depths(structure.graph)
    deepest = int(depth.max(initial=-1)) + 1
    level = np.concatenate([depth, np.full(structure.n_bottom, deepest, np.int32)])
    names = (*(f"depth {d}" if d else "top" for d in range(deepest)), "bottom")
    return IdHierarchy(Catalog(structure, Index.of(hash_labels(ids, id_column)), level, names), ids)


def _text(table: pa.Table, column: str) -> pa.Array:
    return as_text(table[column].combine_chunks()).cast(pa.large_string())


def _listed(ids: pa.Array, chosen: Any, separator: str = ", ", most: int = 8) -> str:
    shown = ids.take(chosen[:most]).to_pylist()
    return separator.join([*shown, "…"] if len(chosen) > most else shown)


def _from_list(table: pa.Table, id_column: str, name: str) -> tuple[Structure, pa.Array]:
    for column in LIST_COLUMNS:
        if pa.types.is_nested(kind := table.schema.field(column).type):
            raise InputError(
                f"The column '{column}' of the hierarchy {name} holds {kind}. "
                "Give each link between a parent and a child its own row."
            )
    parents, children = _text(table, "parent"), _text(table, "child")
    if children.null_count:
        row = children.is_null().index(True).as_py()
        raise InputError(f"Row {row + 1} of the hierarchy {name} has no child. Fill in or drop it.")
    has_parent = parents.is_valid().to_numpy(zero_copy_only=False)  # a root may be listed alone
    mentions, index = pa.concat_arrays([children, parents.drop_null()]), Index(len(children) + 1)
    numbers = index.add(hash_labels(mentions, id_column))
    ids, count = mentions.take(first_rows(numbers, len(index))), len(index)
    child, parent = numbers[: len(children)][has_parent], numbers[len(children) :]

    start, above = group_by(child.view(np.uint32), parent.view(np.uint32), count)
    n_children = np.bincount(parent, minlength=count)
    height = _heights(start, above, n_children.copy())
    if (height < 0).any():
        cycle = _listed(ids, _cycle(child, parent, height < 0), " > ")
        raise InputError(f"The hierarchy {name} has a cycle: {cycle}.\nDrop one of these links.")
    bottom = np.flatnonzero(n_children == 0)
    only_parent = np.full(count, -1, np.int32)
    only_parent[child] = parent
    if (only_parent[child] == parent).all():
        structure, order = structure_from_parents(only_parent, bottom)
    elif height.max() > MAX_SHARED_DEPTH:
        raise InputError(
            f"The hierarchy {name} is {height.max():,} deep. Where ids have several parents, "
            f"the limit is {MAX_SHARED_DEPTH:,}."
        )
    else:
        structure, order = structure_from_matrix(_reach(child, parent, bottom, height), bottom)
    return structure, ids.take(order)


@kernel
def _heights(start: Integers, above: Integers, waiting: Integers) -> Integers:
    """Return each node's longest way down, or -1 on and above a cycle."""
    height, ready = np.zeros(len(waiting), np.int32), np.empty(len(waiting), np.int64)
    count, done = 0, 0
    for node in range(len(waiting)):
        if waiting[node] == 0:
            ready[count] = node
            count += 1
    while done < count:
        node = ready[done]
        done += 1
        for parent in above[start[node] : start[node + 1]]:
            height[parent] = max(height[parent], height[node] + 1)
            waiting[parent] -= 1
            if waiting[parent] == 0:
                ready[count] = parent
                count += 1
    for node in range(len(waiting)):
        if waiting[node] > 0:
            height[node] = -1
    return height


def _cycle(child: Integers, parent: Integers, is_stuck: Flags) -> list[int]:
    """Every stuck node has a stuck child, so walking down must come round."""
    below = np.full(len(is_stuck), -1)
    below[parent[is_stuck[child]]] = child[is_stuck[child]]
    node, visited = int(np.argmax(is_stuck)), dict[int, int]()
    while node not in visited:
        visited[node] = len(visited)
        node = int(below[node])
    return [*list(visited)[visited[node] :], node]


def _reach(child: Integers, parent: Integers, bottom: Integers, height: Integers) -> Any:
    """Return S. Boolean products count a series once, however many ways lead to it."""
    from scipy import sparse

    count, n_bottom = len(height), len(bottom)
    links = sparse.csr_array((np.ones(len(child), bool), (parent, child)), (count, count))
    entries = (np.ones(n_bottom, bool), (bottom, np.arange(n_bottom)))
    summing = reached = sparse.csr_array(entries, (count, n_bottom))
    for _ in range(height.max()):
        reached = links @ reached
        summing = summing + reached
    return summing


def _holds_all(column: pa.ChunkedArray, texts: list[str]) -> bool:
    is_flat = not pa.types.is_nested(column.type)
    return is_flat and set(texts) <= set(as_text(column.combine_chunks()).to_pylist())


def _from_summing_table(table: pa.Table, id_column: str, name: str) -> IdHierarchy:
    from scipy import sparse

    columns = table.column_names
    if id_column in columns:  # then an index that pandas stored labels nothing
        columns = [c for c in columns if not c.startswith("__index_level_")]
    texts = [f.name for f in table.schema if not is_number(f.type) and f.type != pa.bool_()]
    bottom_ids = [c for c in columns if c != id_column and c not in texts]
    labels = [id_column] if id_column in columns else texts
    if len(labels) > 1:
        labels = [c for c in labels if _holds_all(table[c], bottom_ids)]
    if len(labels) != 1 or not bottom_ids:
        wanted = next(column for column in LIST_COLUMNS if column not in columns)
        raise InputError(
            f"The hierarchy {name} needs the columns 'parent' and 'child', or else '{id_column}' "
            f"and a 0/1 column per bottom series. It has no '{wanted}'. {suggest(wanted, columns)}"
        )
    ids, members = _text(table, labels[0]), []
    refuse_text_entries([column for column in texts if column != labels[0]], ids, name)
    for column in bottom_ids:
        entries = numbers_of(table[column])
        members.append(np.flatnonzero(entries))
        for row in members[-1][entries[members[-1]] != 1][:1]:
            raise InputError(
                f"The hierarchy {name} has {entries[row]} for {ids[int(row)]} in the column "
                f"'{column}'. A summing matrix holds only 0 and 1."
            )
    start = np.cumsum([0, *map(len, members)])
    shape = (len(ids), len(members))
    summing = sparse.csc_array((np.ones(start[-1]), np.concatenate(members), start), shape)
    return labelled_hierarchy(summing, ids, pa.array(bottom_ids), id_column, name)
