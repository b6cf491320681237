"""Reads a hierarchy of ids from a list of links between parents and children."""

from typing import Any

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._errors import InputError
from nnmint_dask._hierarchy.forest import structure_from_parents
from nnmint_dask._hierarchy.graph import group_by
from nnmint_dask._hierarchy.matrix import structure_from_matrix
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import hash_labels
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.ids import listed_ids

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
