"""The checks that need the whole input. Files, tables, Dask tables and `inspect` all make them."""

from dataclasses import dataclass, field

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._errors import InputError
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.layouts.marks import Marks, advice, named
from nnmint_dask._warnings import warn


@dataclass
class Outline:
    """What some rows show about the hierarchy. It adds up however they are split."""

    has_aggregates: bool = False
    has_bottom: bool = False
    marks: Marks = field(default_factory=Marks)

    def add(self, other: "Outline") -> None:
        self.has_aggregates |= other.has_aggregates
        self.has_bottom |= other.has_bottom
        self.marks.add(other.marks)


def require_rows(count: int) -> None:
    if count == 0:
        raise InputError("The table has no rows.")


def check_whole_input(outline: Outline, options: TableOptions) -> None:
    """Refuse an input that has nothing to reconcile, or whose sums would count as series."""
    marks, labels = outline.marks, options.total_labels
    if not outline.has_aggregates:
        remedy = "Add rows for the aggregates, with null in the keys that they sum over."
        if marks.every:
            remedy = advice(marks.every, labels)
        elif not options.keys:
            remedy = "Check that the hierarchy links parents to their children."
        raise InputError(f"The input has no aggregate, so there is nothing to reconcile.\n{remedy}")
    if not outline.has_bottom:
        raise InputError(
            "There is no bottom series: no row of the input sets every key.\n"
            "Add the bottom series, or pass --childless leaf if the hierarchy is ragged."
        )
    refuse_marked_sums(marks, options)
    if marks.every:
        warn(
            "total-label",
            "A key value that often marks sums is read as an ordinary value",
            count=len(marks.every),
            example=named(marks.every[:1]),
            remedy=f"{advice(marks.every, labels)} Otherwise the result is right, "
            "and renaming the value ends this warning.",
        )


def refuse_marked_sums(marks: Marks, options: TableOptions) -> None:
    if likely := marks.likely:
        keys = " and ".join(dict.fromkeys(f"'{key}'" for key, _ in likely))
        raise InputError(
            f"Rows with {named(likely)} look like sums, but count as series of their own.\n"
            f"{advice(likely, options.total_labels)} Otherwise no row sums over {keys}: "
            "move that from --keys to --group."
        )


def differing_pairs(groups: Integers, series: np.ndarray) -> Integers:
    """Return two places for each group in which `series`, a signature or a count, varies."""
    _, first, number = np.unique(groups, return_index=True, return_inverse=True)
    differs = series != series[first[number]]
    others = np.flatnonzero(differs.any(axis=1) if differs.ndim > 1 else differs)
    others = others[np.unique(number[others], return_index=True)[1]]
    return np.column_stack([first[number[others]], others])
