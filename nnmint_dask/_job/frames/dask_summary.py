"""Summarises the problems in each partition of a Dask table, for the checks of the whole."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.axes import group_identities
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.checks import differing_pairs
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.row_sets import decoded
from nnmint_dask._tables.layouts.catalog import Outline
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.match import ProblemTable


@dataclass(frozen=True)
class ProblemSummary:
    """Summaries of any rows can be combined, even if they split a problem between them."""

    problems: Hashes
    groups: Hashes  # by problem
    signatures: Hashes  # by problem: a sum over its series
    undated: Hashes  # one problem without a time, if there are any
    # As far as single rows show it: any row with a null may be an aggregate, and any mark a sum.
    outline: Outline
    labels: pa.Table | None  # with periods, each of which counts as a problem here: a row for each
    rows: Integers  # by problem

    def differing_pair(self) -> Hashes:
        """Return two problems of one group whose series differ, or none."""
        return self.problems[differing_pairs(Index().add(self.groups), self.signatures)[:1].ravel()]

    def examples(self) -> Hashes:
        """Return one problem for each group and set of series."""
        order, kinds = np.argsort(self.problems[:, 0]), Index()
        numbers = kinds.add((self.groups + self.signatures)[order])
        return self.problems[order[first_rows(numbers, len(kinds))]]


def summarise(
    table: pa.Table, options: TableOptions, hierarchy: IdHierarchy | None
) -> ProblemSummary:
    split = ProblemTable(table, options, Cache(), hierarchy)
    problems = split.problems
    labels, signed = None, split.signatures
    if options.period:  # whose levels may differ, but not their bottom series
        labels = decoded(problems.examples)
        bottom = split.hashes * split.layout.is_bottom()[:, None]
        signed = np.add.reduceat(bottom[problems.rows], problems.start[:-1].astype(np.int64))
    return ProblemSummary(
        problems.hashes,
        group_identities(problems.examples, options.axes),
        signed,
        problems.hashes[split.is_undated][:1],
        split.layout.outline(options.childless),
        labels,
        problems.sizes,
    )


def combine(summaries: list[ProblemSummary | None]) -> ProblemSummary | None:
    """None stands for no rows."""
    known = [summary for summary in summaries if summary is not None]
    if not known:
        return None
    index, outline = Index(), Outline()
    numbers = index.add(np.concatenate([summary.problems for summary in known]))
    signed = np.zeros((len(index), 2), np.uint64)
    np.add.at(signed, numbers, np.concatenate([summary.signatures for summary in known]))
    for summary in known:
        outline.add(summary.outline)
    first, labels = first_rows(numbers, len(index)), [s.labels for s in known if s.labels]
    rows = np.bincount(numbers, np.concatenate([summary.rows for summary in known]))
    return ProblemSummary(
        index.keys.copy(),
        np.concatenate([summary.groups for summary in known])[first],
        signed,
        np.concatenate([summary.undated for summary in known])[:1],
        outline,
        pa.concat_tables(labels).take(first) if labels else None,
        rows.astype(np.int64),
    )
