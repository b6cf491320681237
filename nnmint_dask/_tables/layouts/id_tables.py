"""Reads a hierarchy of ids from a table of its own: an S_df or a parent, child list."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._errors import InputError, suggest
from nnmint_dask._hierarchy.decomposition import depths
from nnmint_dask._hierarchy.graph import group_by
from nnmint_dask._hierarchy.matrix import structure_from_matrix
from nnmint_dask._hierarchy.structure import Structure, structure_from_parents
from nnmint_dask._jit import kernel
from nnmint_dask._tables.columns import is_number, numbers_of
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import hash_labels
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.ids import IdHierarchy, listed_ids
from nnmint_dask._tables.layouts.series_index import SeriesIndex
from nnmint_dask._warnings import RunWarning

MAX_SHARED_DEPTH = 1_000  # where ids have several parents; a tree may be of any depth
LIST_COLUMNS = ("parent", "child")


def structure_from_links(table: pa.Table, id_column: str, name: str) -> tuple[Structure, pa.Array]:
    """Return the structure, and the ids in its order. Ids without children are the bottom."""
    for column in LIST_COLUMNS:
        if pa.types.is_nested(kind := table.schema.field(column).type):
            raise InputError(
                f"The column '{column}' of the hierarchy {name} holds {kind}. "
                "Give each link between a parent and a child its own row."
            )
    parents, children = ids_in(table, "parent"), ids_in(table, "child")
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
        cycle = listed_ids(ids, _cycle(child, parent, height < 0), " > ")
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
        rows = np.argsort(-height, kind="stable")  # a parent comes before its only child
        structure, order = structure_from_matrix(_reach(child, parent, bottom, height)[rows])
        order = rows[order]
    return structure, ids.take(order)


@kernel
def _heights(start: Integers, above: Integers, n_children: Integers) -> Integers:
    """Return each node's longest way down, or -1 on and above a cycle."""
    height, ready = np.zeros(len(n_children), np.int32), np.empty(len(n_children), np.int64)
    count, done = 0, 0
    for node in range(len(n_children)):
        if n_children[node] == 0:
            ready[count] = node
            count += 1
    while done < count:
        node = ready[done]
        done += 1
        for parent in above[start[node] : start[node + 1]]:
            height[parent] = max(height[parent], height[node] + 1)
            n_children[parent] -= 1
            if n_children[parent] == 0:
                ready[count] = parent
                count += 1
    for node in range(len(n_children)):
        if n_children[node] > 0:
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


def ids_in(table: pa.Table, column: str) -> pa.Array:
    return as_text(table[column].combine_chunks()).cast(pa.large_string())


def read_id_hierarchy(table: pa.Table, id_column: str, name: str) -> IdHierarchy:
    """Read either form, as its columns show. `name` is what messages call the table."""
    if table.num_rows == 0:
        raise InputError(f"The hierarchy {name} has no rows.")
    if set(LIST_COLUMNS) <= set(table.column_names):
        hierarchy = _with_levels(*structure_from_links(table, id_column, name), id_column)
        hierarchy.series_index.warnings.extend(_unused_numbers(table.schema))
        return hierarchy
    return _from_summing_table(table, id_column, name)


def _unused_numbers(links: pa.Schema) -> list[RunWarning]:
    """Such a column may hold weights. The warning is kept with the index, which workers cache."""
    numbers = [f.name for f in links if is_number(f.type) and f.type != pa.null()]
    unused = [c for c in numbers if c not in LIST_COLUMNS and not c.startswith("__index_level_")]
    message = "The hierarchy's columns of numbers are not used, and each child counts once"
    remedy = "Drop them. If they are weights, first convert all forecasts to the unit of the total."
    listed = ", ".join(map(repr, unused))
    return [RunWarning("unused-column", message, 1, listed, remedy)] if unused else []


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
    """Take each depth as a level, and the bottom as one more."""
    depth = depths(structure.graph)
    deepest = int(depth.max(initial=-1)) + 1
    level = np.concatenate([depth, np.full(structure.n_bottom, deepest, np.int32)])
    names = (*(f"depth {d}" if d else "top" for d in range(deepest)), "bottom")
    return IdHierarchy(
        SeriesIndex(structure, Index.of(hash_labels(ids, id_column)), level, names), ids
    )


def _holds_all(column: pa.ChunkedArray, texts: list[str]) -> bool:
    is_flat = not pa.types.is_nested(column.type)
    return is_flat and set(texts) <= set(as_text(column.combine_chunks()).to_pylist())


def _from_summing_table(table: pa.Table, id_column: str, name: str) -> IdHierarchy:
    """Read an S_df: a column of ids, and a column of 0 and 1 for each bottom series."""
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
    ids, members = ids_in(table, labels[0]), []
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
