"""What rows say about their problems, in a form that adds up however the rows are split."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.from_ids import IdHierarchy
from nnmint_dask._tables.index import Index, first_rows, signatures
from nnmint_dask._tables.labels import hash_rows, is_null
from nnmint_dask._tables.layout import Layout
from nnmint_dask._tables.problems import problem_groups


@dataclass(frozen=True)
class Census:
    problems: Hashes
    groups: Hashes  # by problem
    signatures: Hashes  # by problem: a sum over its series
    undated: Hashes  # one problem without a time, if there are any
    has_aggregates: bool
    has_unknown_ids: bool
    total_label_hint: str | None

    def differing_pair(self) -> Hashes | None:
        """Return two problems of one group whose series differ, if there are any."""
        index = Index()
        group = index.add(self.groups)
        first = first_rows(group, len(index))[group]
        for other in np.flatnonzero((self.signatures != self.signatures[first]).any(axis=1))[:1]:
            return self.problems[[first[other], other]]
        return None


def take_census(table: pa.Table, options: TableOptions, hierarchy: IdHierarchy | None) -> Census:
    layout = Layout(table, options, Cache())
    problems, has_unknown_ids = layout.problems, False
    if hierarchy is None:
        keys = (hash_rows(table, [key], options.total_label) for key in options.keys)
        has_aggregates = any(is_null(hashes).any() for hashes in keys)
    else:
        series = hierarchy.catalog.index.find(layout.hashes)
        has_aggregates = bool(
            (series[series >= 0] < hierarchy.catalog.structure.n_aggregates).any()
        )
        has_unknown_ids = bool((series < 0).any())
    return Census(
        problems.hashes,
        problem_groups(problems, options.group),
        signatures(layout.hashes, problems.start, problems.rows),
        problems.hashes[is_null(hash_rows(problems.examples, [options.time]))][:1],
        has_aggregates,
        has_unknown_ids,
        None if has_aggregates else layout.total_label_hint(),
    )


def combine(counts: list[Census | None]) -> Census | None:
    """None stands for no rows."""
    parts = [part for part in counts if part is not None]
    if not parts:
        return None
    index = Index()
    numbers = index.add(np.concatenate([part.problems for part in parts]))
    signed = np.zeros((len(index), 2), np.uint64)
    np.add.at(signed, numbers, np.concatenate([part.signatures for part in parts]))
    return Census(
        index.keys.copy(),
        np.concatenate([part.groups for part in parts])[first_rows(numbers, len(index))],
        signed,
        np.concatenate([part.undated for part in parts])[:1],
        any(part.has_aggregates for part in parts),
        any(part.has_unknown_ids for part in parts),
        next((p.total_label_hint for p in parts if p.total_label_hint is not None), None),
    )
