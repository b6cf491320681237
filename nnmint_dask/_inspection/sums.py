"""Tells the values that mark sums from ordinary ones that look like them, such as NA."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._inspection.scan import Scan
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.columns import numbers_of
from nnmint_dask._tables.identity.ranks import rank_keys
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.marks import MarkFinder

_OFTEN_ORDINARY = ("na", "none")


def suspected_marks(scanned: Scan, group: Sequence[str]) -> dict[str, set[str]]:
    """Return, by column, the values that look like marks where there is no null to mark a sum."""
    suspects = scanned.marks.items()
    return {c: labels for c, labels in suspects if not scanned.nulls[c] and c not in group}


def confirmed_marks(
    suspected: Mapping[str, set[str]], sample: pa.Table, options: TableOptions
) -> dict[str, set[str]]:
    """Keep those that could be sums in `sample`, which has all the rows of a time or period."""
    columns = [*options.keys, *options.group, *options.axes.sample, *options.axes.period]
    finder = MarkFinder(*rank_keys(sample, columns, ()), columns)
    marks = finder.in_problem(np.arange(len(sample), dtype=np.uint32))

    def could_be_sum(key: str, label: str) -> bool:
        if not marks.could_be_sum.get(key, {}).get(label, True):
            return False
        if label.lower() not in _OFTEN_ORDINARY or not marks.summed:
            return True
        sizes = np.abs(numbers_of(sample[options.value[0]]))
        is_marked = np.asarray(pc.equal(as_text(sample[key].combine_chunks()), label))
        # A sum is hardly less than half of its parts.
        return not 0 < 2 * np.nansum(sizes[is_marked]) < np.nansum(sizes[~is_marked])

    return {key: {m for m in labels if could_be_sum(key, m)} for key, labels in suspected.items()}
