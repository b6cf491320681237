"""What rows say about their problems, in a form that adds up however the rows are split."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.checks import Outline, differing_pairs
from nnmint_dask._tables.identity.index import Index, first_rows, signatures
from nnmint_dask._tables.identity.labels import hash_rows, is_null
from nnmint_dask._tables.identity.row_sets import problem_groups
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.layouts.marks import Marks, marks_of
from nnmint_dask._tables.match import ProblemTable


@dataclass(frozen=True)
class Census:
    problems: Hashes
    groups: Hashes  # by problem
    signatures: Hashes  # by problem: a sum over its series
    undated: Hashes  # one problem without a time, if there are any
    # As far as single rows show it: any row with a null may be an aggregate, and any mark a sum.
    outline: Outline
    has_total: bool  # a row that sets no key

    def differing_pair(self) -> Hashes:
        """Return two problems of one group whose series differ, or none."""
        return self.problems[differing_pairs(Index().add(self.groups), self.signatures)[:1].ravel()]

    def examples(self) -> Hashes:
        """Return one problem for each group and set of series."""
        order, kinds = np.argsort(self.problems[:, 0]), Index()
        numbers = kinds.add((self.groups + self.signatures)[order])
        return self.problems[order[first_rows(numbers, len(kinds))]]


def take_census(table: pa.Table, options: TableOptions, hierarchy: IdHierarchy | None) -> Census:
    layout = ProblemTable(table, options, Cache())
    problems = layout.problems
    if hierarchy is None:
        outline = _outline_of_keys(table, options)
    else:
        # An unknown id (-1) counts too, since solving has the better message for it.
        series = hierarchy.catalog.index.find(layout.hashes)
        outline = Outline(bool((series < hierarchy.catalog.structure.n_aggregates).any()), True)
    return Census(
        problems.hashes,
        problem_groups(problems, options.group),
        signatures(layout.hashes, problems.start, problems.rows),
        problems.hashes[is_null(hash_rows(problems.examples, [options.time]))][:1],
        outline,
        bool(is_null(layout.hashes).any()),
    )


def _outline_of_keys(table: pa.Table, options: TableOptions) -> Outline:
    marks, is_aggregate = Marks(), np.zeros(len(table), bool)
    for key in options.keys:
        is_summed = is_null(hash_rows(table, [key], options.total_label))
        is_aggregate |= is_summed
        if is_summed.any():
            marks.summed.append(key)
        found = set(marks_of(table[key], key)) - set(options.total_labels)
        marks.found[key] = dict.fromkeys(found, True)
    # Unless it is told to give them 0, solving names the aggregates that lack bottom series.
    has_bottom = options.childless != "zero" or not is_aggregate.all()
    return Outline(bool(marks.summed), has_bottom, marks)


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
        any(part.has_total for part in parts),
    )
