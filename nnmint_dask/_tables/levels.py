"""Finds the level that top-down keeps, by its keys or its depth."""

from functools import reduce
from operator import and_

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._errors import SeriesFault
from nnmint_dask._options import TableOptions
from nnmint_dask._solvers.nesting import key_parents, series_depths
from nnmint_dask._solvers.top_down import Split, split_at_depth
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import is_summed_over
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import hash_rows
from nnmint_dask._tables.layouts.catalog import Catalog
from nnmint_dask._tables.layouts.ids import IdHierarchy

_LISTED_LEVELS = 12


def split_of(
    catalog: Catalog,
    table: pa.Table,
    rows: Integers,
    options: TableOptions,
    hierarchy: IdHierarchy | None,
) -> Split:
    """Return the split by forecasts. Its `level` has the series that keep theirs.

    `rows` are the catalog's series in `table`, and a `SeriesFault` names places in them.
    """
    structure = catalog.structure
    if hierarchy is not None:
        whole = hierarchy.catalog  # an absent id does not lift those beneath it
        depths = series_depths(whole.structure)[whole.index.find(catalog.index.keys)]
        return split_at_depth(structure, depths, options.depth)
    if options.id_separator:
        return split_at_depth(structure, series_depths(structure), options.depth)
    labels = table.select(options.keys)
    levels, firsts = np.unique(catalog.level, return_index=True)
    examples, by_level = labels.take(rows[firsts]), np.zeros(levels[-1] + 1, np.int64)
    for k, key in enumerate(options.keys):
        by_level[levels] |= (~is_summed_over(examples, key, options.axes)).astype(np.int64) << k
    patterns = by_level[catalog.level]
    is_kept = _named(labels, rows, patterns, by_level[levels].tolist(), options)
    parents = key_parents(structure.graph, patterns)
    name = spell("level", ",".join(options.level)) if options.level else "the total"
    return Split.of(structure, is_kept, parents if len(parents) else None, name)


def _named(
    labels: pa.Table, rows: Integers, patterns: Integers, present: list[int], options: TableOptions
) -> Flags:
    """Mark the series that set the level's keys, and no others but those that follow from them."""
    keys, named = options.keys, options.level or ()
    wanted = sum(1 << k for k, key in enumerate(keys) if key in named)
    if wanted in present:
        return np.asarray(patterns == wanted)
    finer = [pattern for pattern in present if pattern & wanted == wanted]
    if named and finer and (implied := reduce(and_, finer)) in present:
        own = labels.take(rows[patterns == implied])
        index = Index()
        index.add(hash_rows(own, named, options.axes.total_labels))
        if len(index) == len(own):  # as where each store lies in one region
            return np.asarray(patterns == implied)
    listed = [
        ",".join(key for k, key in enumerate(keys) if pattern >> k & 1)
        for pattern in present
        if pattern
    ]
    choices = "; ".join(listed[:_LISTED_LEVELS]) + "; …" * (len(listed) > _LISTED_LEVELS)
    what = f"no row sets just {','.join(named)}" if named else "there is no row for the total"
    raise SeriesFault(
        f"The level must cover each bottom series once, but {what}",
        f"Add its rows, or give {spell('level')} one of: {choices}.",
    )
