"""The layout in which an id holds its own levels, as North/007/milk does.

Each place in the ids is a key. A part that is absent, empty or `*` is summed over.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._errors import SeriesFault
from nnmint_dask._options import MAX_KEYS
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import series_identities
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.keys import KeyLayout
from nnmint_dask._tables.layouts.layout import DuplicateRows, Layout
from nnmint_dask._tables.layouts.series_index import Outline, SeriesIndex
from nnmint_dask._tables.layouts.total_labels import PossibleTotals

SUMMED_PART = "*"


class DelimitedLayout(Layout):
    option = "id"
    how_to_add_aggregates = (
        "Add rows for the aggregates, with ids that leave out the last parts, or have * for the "
        "parts that they sum over. Check the separator too."
    )

    def series_index(self, rows: Integers, childless: str, allow_varying: bool) -> SeriesIndex:
        hashes = self.hashes.take(rows, axis=0)
        if len(Index.of(hashes)) < len(rows):
            raise DuplicateRows
        keys = self._as_keys(rows)
        numbers = Index().add(keys.hashes)
        for second in np.flatnonzero(numbers != np.arange(len(rows)))[:1]:
            pair = rows[[numbers[second], second]]
            raise SeriesFault("Two ids name the same series", "Keep one of them.", pair)
        try:
            series_index = keys.series_index(
                np.arange(len(rows), dtype=rows.dtype), childless, allow_varying
            )
        except SeriesFault as fault:
            fault.series = rows[np.asarray(fault.series, int)]
            raise
        order = np.argsort(series_index.index.find(keys.hashes))
        return replace(series_index, index=Index.of(hashes.take(order, axis=0)))

    def is_bottom(self) -> Flags:
        return self._as_keys(np.arange(self.table.num_rows)).is_bottom()

    def outline(self, childless: str) -> Outline:
        # Only a whole problem shows how many parts a bottom series has.
        return Outline(has_bottom=True, marks=PossibleTotals(summed=list(self.axes.series)))

    def _as_keys(self, rows: Integers) -> KeyLayout:
        ids, separator = self.table[self.axes.series[0]].take(rows), self.axes.id_separator
        assert separator is not None
        counts = count_parts(ids, separator)
        if (depth := int(counts.max(initial=1))) > MAX_KEYS:
            what = f"An id has over {MAX_KEYS} parts, which is the limit,"
            raise SeriesFault(what, f"Check {spell('id_separator')}.", rows[[counts.argmax()]])
        table = pa.table(split_ids(ids, separator, depth))
        axes = replace(self.axes, series=tuple(table.column_names))
        return KeyLayout(table, axes, series_identities(table, axes))


def count_parts(ids: pa.ChunkedArray, separator: str) -> Integers:
    texts = as_text(ids.combine_chunks()).fill_null("")
    return np.asarray(pc.count_substring(texts, separator)) + 1


def split_ids(ids: pa.ChunkedArray, separator: str, depth: int) -> dict[str, pa.Array]:
    """Return a key for each of `depth` parts. The last keeps whatever is left of an id."""
    texts = as_text(ids.combine_chunks()).fill_null("")
    parts = pc.split_pattern(texts, separator, max_splits=depth - 1)
    counts, starts = pc.list_value_length(parts).to_numpy(), parts.offsets.to_numpy()[:-1]
    is_summed = pc.is_in(parts.values, pa.array(["", SUMMED_PART], texts.type))
    labels = pc.if_else(is_summed, None, parts.values)
    return {
        f"part {k + 1}": labels.take(pa.array(starts + k, mask=counts <= k)) for k in range(depth)
    }
