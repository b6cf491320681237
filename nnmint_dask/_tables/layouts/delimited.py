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
from nnmint_dask._tables.layouts.catalog import Catalog, Outline
from nnmint_dask._tables.layouts.keys import KeyLayout
from nnmint_dask._tables.layouts.layout import DuplicateRows, Layout
from nnmint_dask._tables.layouts.marks import Marks

SUMMED_PART = "*"


class DelimitedLayout(Layout):
    option = "id"
    how_to_add_aggregates = (
        "Add rows for the aggregates, with ids that leave out the last parts, or have * for the "
        "parts that they sum over. Check the separator too."
    )

    def catalog(self, rows: Integers, childless: str, allow_varying: bool) -> Catalog:
        hashes = self.hashes.take(rows, axis=0)
        if len(Index.of(hashes)) < len(rows):
            raise DuplicateRows
        keys = self._as_keys(rows)
        numbers = Index().add(keys.hashes)
        for second in np.flatnonzero(numbers != np.arange(len(rows)))[:1]:
            pair = rows[[numbers[second], second]]
            raise SeriesFault("Two ids name the same series", "Keep one of them.", pair)
        try:
            catalog = keys.catalog(np.arange(len(rows), dtype=rows.dtype), childless, allow_varying)
        except SeriesFault as fault:
            fault.series = rows[np.asarray(fault.series, int)]
            raise
        order = np.argsort(catalog.index.find(keys.hashes))
        return replace(catalog, index=Index.of(hashes.take(order, axis=0)))

    def is_bottom(self) -> Flags:
        return self._as_keys(np.arange(self.table.num_rows)).is_bottom()

    def outline(self, childless: str) -> Outline:
        # Only a whole problem shows how many parts a bottom series has.
        return Outline(has_bottom=True, marks=Marks(summed=list(self.axes.series)))

    def _as_keys(self, rows: Integers) -> KeyLayout:
        ids = as_text(self.table[self.axes.series[0]].take(rows).combine_chunks())
        parts = pc.split_pattern(ids.fill_null(""), self.axes.id_separator, max_splits=MAX_KEYS)
        counts = pc.list_value_length(parts).to_numpy()
        if (depth := int(counts.max(initial=1))) > MAX_KEYS:
            what = f"An id has over {MAX_KEYS} parts, which is the limit,"
            raise SeriesFault(what, f"Check {spell('id_separator')}.", rows[[counts.argmax()]])
        starts, names = parts.offsets.to_numpy()[:-1], [f"part {k + 1}" for k in range(depth)]
        labels = parts.values
        is_summed = pc.is_in(labels, pa.array(["", SUMMED_PART], labels.type))
        labels = pc.if_else(is_summed, None, labels)
        columns = [labels.take(pa.array(starts + k, mask=counts <= k)) for k in range(depth)]
        table, axes = pa.table(columns, names), replace(self.axes, series=tuple(names))
        return KeyLayout(table, axes, series_identities(table, axes))
