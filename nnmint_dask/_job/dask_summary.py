"""What rows say about their problems, in a form that adds up however the rows are split."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.axes import group_identities
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.checks import differing_pairs
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.layouts.catalog import Outline
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.match import ProblemTable


@dataclass(frozen=True)
class Census:
    problems: Hashes
    groups: Hashes  # by problem
    signatures: Hashes  # by problem: a sum over its series
    undated: Hashes  # one problem without a time, if there are any
    # As far as single rows show it: any row with a null may be an aggregate, and any mark a sum.
    outline: Outline

    def differing_pair(self) -> Hashes:
        """Return two problems of one group whose series differ, or none."""
        return self.problems[differing_pairs(Index().add(self.groups), self.signatures)[:1].ravel()]

    def examples(self) -> Hashes:
        """Return one problem for each group and set of series."""
        order, kinds = np.argsort(self.problems[:, 0]), Index()
        numbers = kinds.add((self.groups + self.signatures)[order])
        return self.problems[order[first_rows(numbers, len(kinds))]]


def take_census(table: pa.Table, options: TableOptions, hierarchy: IdHierarchy | None) -> Census:
    split = ProblemTable(table, options, Cache(), hierarchy)
    problems = split.problems
    return Census(
        problems.hashes,
        group_identities(problems.examples, options.axes),
        split.signatures,
        problems.hashes[split.is_undated][:1],
        split.layout.outline(options.childless),
    )


def combine(counts: list[Census | None]) -> Census | None:
    """None stands for no rows."""
    parts = [part for part in counts if part is not None]
    if not parts:
        return None
    index, outline = Index(), Outline()
    numbers = index.add(np.concatenate([part.problems for part in parts]))
    signed = np.zeros((len(index), 2), np.uint64)
    np.add.at(signed, numbers, np.concatenate([part.signatures for part in parts]))
    for part in parts:
        outline.add(part.outline)
    return Census(
        index.keys.copy(),
        np.concatenate([part.groups for part in parts])[first_rows(numbers, len(index))],
        signed,
        np.concatenate([part.undated for part in parts])[:1],
        outline,
    )
