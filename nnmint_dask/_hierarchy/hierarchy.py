"""The public handle on a prepared hierarchy.

pandas objects are matched to it by position, so they must agree in their labels.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, Self

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._errors import InputError
from nnmint_dask._hierarchy.matrix import structure_from_matrix
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._warnings import warn


def row_labels(given: Any) -> Any:
    """Return the index of a pandas object, or None."""
    return given.index if hasattr(given, "iloc") else None


def column_labels(given: Any) -> Any:
    """Return the columns of a pandas table, or None."""
    return given.columns if hasattr(given, "iloc") and given.ndim == 2 else None


def require_aligned(labels: Mapping[str, Any], axis: str = "index") -> None:
    """Refuse a label that stands in different places. `labels` has an index, or None, by name."""
    known = [(name, index) for name, index in labels.items() if index is not None]
    for (name, ours), (other, theirs) in combinations(known, 2):
        if len(ours) != len(theirs) or ours.equals(theirs):  # shapes have their own message
            continue
        first, second = ([str(label) for label in index] for index in (ours, theirs))
        pairs = [(a, b) for a, b in zip(first, second, strict=True) if a != b]
        shared, numbers = set(first) & set(second), [str(k) for k in range(len(first))]
        misplaced = [pair for pair in pairs if not shared.isdisjoint(pair)]
        is_unlabelled = numbers in (first, second)  # pandas' default, which names nothing
        if not pairs or (is_unlabelled and set(first) != set(second)):
            continue
        one, another = (misplaced or pairs)[0]
        example = f"{name} has {one!r} where {other} has {another!r}"
        reordered = f"{other}.reindex({axis}={name}.{axis})"
        remedy = f"Pass {reordered}, or {other}.to_numpy() to match by position."
        if misplaced and not is_unlabelled:
            raise InputError(f"Labels are in different orders: {example}.\n{remedy}")
        message = "Arguments are matched by position, though their labels differ"
        warn("labels-differ", message, example=example, remedy=remedy, count=len(pairs))


class Hierarchy:
    """A hierarchy prepared for `solve`. Make one with `from_summing_matrix`, and reuse it."""

    def __init__(self, structure: Structure, rows: Integers, labels: Any = None) -> None:
        self._structure = structure
        self._rows = rows.astype(np.uint32)
        self._labels = labels  # the index of a pandas S

    @classmethod
    def from_summing_matrix(cls, S: Any, bottom: Any = None) -> Self:
        """Prepare any 0/1 summing matrix, sparse or dense, with its rows in any order.

        `S` has a row per series and a column per bottom series. `bottom` gives the rows of the
        bottom series; by default each is the last row that holds only that column.
        """
        return cls(*structure_from_matrix(S, bottom), row_labels(S))

    @property
    def n_series(self) -> int:
        return self._structure.n_series

    @property
    def n_bottom(self) -> int:
        return self._structure.n_bottom

    def __repr__(self) -> str:
        shape = "nested" if self._structure.is_tree else "crossed"
        return f"<Hierarchy: {shape}, {self.n_series:,} series, {self.n_bottom:,} at the bottom>"
