"""Top-down and middle-out: one level keeps its forecasts, which are split down and summed up.

Negative values count as 0, and siblings that sum to 0 share equally. The graph of sums has only the
links that summing needs, so depths and parents are worked out here.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import SeriesFault, counted
from nnmint_dask._hierarchy.decomposition import depths
from nnmint_dask._hierarchy.graph import SumGraph, list_ancestors, spread_down
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.methods import Reconciled, summed_up
from nnmint_dask._solvers.problem import Problem
from nnmint_dask._solvers.system import System
from nnmint_dask._spelling import spell
from nnmint_dask._weights.structural import ols

MAX_SUMMAND = 1e290  # so that sums stay finite


@dataclass(frozen=True)
class Split:
    """The way from a level to the bottom. Series are numbered as in the structure."""

    level: Integers  # the series that keep their forecasts
    owner: Integers  # for each bottom series, its place in `level`
    above: Integers  # the series of which each takes a share, or -1
    shares: Floats | None = None  # of the bottom series, if history gives them

    @classmethod
    def of(
        cls, structure: Structure, is_kept: Flags, parents: Integers | None, name: str
    ) -> "Split":
        """`parents` are those of a tree, and `name` is what a `SeriesFault` calls the level."""
        first, count = structure.n_aggregates, structure.n_series
        level = np.flatnonzero(
            is_kept & np.append(structure.sizes > 0, np.ones(count - first, bool))
        )

        def over_bottom(values: Floats | float) -> Integers:
            own = np.zeros(count)
            own[level] = values
            return (spread_down(structure.graph, own[:first]) + own[first:]).astype(np.int64)

        _require_once(over_bottom(1.0), first, name)
        owner = over_bottom(np.arange(len(level), dtype=float))
        if parents is not None:
            return cls(level, owner, _paths(parents.astype(np.int64), level, first))
        return cls(level, owner, _direct(level, owner, first))

    def by_history(self, blocks: Iterable[Floats]) -> "Split":
        """Return the split by the mean of the shares in these periods.

        Each block is bottom series × periods, with 0 for a gap. Sums count as one period.
        """
        shares = np.zeros(len(self.owner))
        for block in blocks:
            _add_shares(block, self.owner, len(self.level), shares)
        above = _direct(self.level, self.owner, len(self.above) - len(self.owner))
        return replace(self, above=above, shares=shares)


def split_at_depth(structure: Structure, of_series: Integers, depth: int) -> Split:
    if depth > (deepest := int(of_series.max())):
        what = f"The hierarchy has no depth {depth}"
        raise SeriesFault(what, f"Give {spell('level')} a depth from 0 to {deepest}.")
    parents = structure.parents if structure.is_tree else None
    return Split.of(structure, of_series == depth, parents, f"depth {depth}")


def require_history(has_any: Flags, first: int, options: SolverOptions, hint: str = "") -> None:
    """Raise for bottom series without a past value, unless some may lack one."""
    lacking = first + np.flatnonzero(~has_any)
    if len(lacking) and not has_any.any():
        remedy = "Give their past actuals, with keys and groups written as in the forecasts."
        raise SeriesFault("The history lacks every bottom series", hint + remedy, lacking)
    if len(lacking) and options.missing == "error":
        raise SeriesFault(
            f"The history lacks {len(lacking):,} bottom series",
            f"{hint}Add them, pass {spell('missing', 'zero')} to take their past as 0, or use "
            f"{spell('proportions', 'forecast')}, which gives new items a share.",
            lacking,
        )


class SplitSystem(System):
    """What `top_down` needs of a hierarchy."""

    def __init__(self, structure: Structure, split: Split) -> None:
        super().__init__(structure, ols(structure, None))
        self.split = split


def fill_unused(system: System, bases: Floats) -> None:
    """Put 0 for the bottom forecasts that are absent, where history takes their place."""
    if isinstance(system, SplitSystem) and system.split.shares is not None:
        np.copyto(bases, 0.0, where=np.isnan(bases) & (system.split.above >= 0))


def top_down(problem: Problem, _options: SolverOptions) -> Reconciled:
    assert isinstance(problem.system, SplitSystem)
    split, bases, first = problem.system.split, problem.bases, problem.system.n_aggregates
    kept = np.maximum(bases[:, split.level], 0.0)
    for row in np.flatnonzero(np.isnan(kept).any(axis=1))[:1]:
        empty = split.level[np.isnan(kept[row])]
        fault = SeriesFault(
            f"{counted(len(empty), 'series', 'series')} of the level that is kept "
            f"{'has' if len(empty) == 1 else 'have'} no forecast",
            f"Give each a value, or choose another {spell('level')}.",
            empty,
        )
        fault.horizon = int(row)
        raise fault
    for series, own in zip(bases, kept, strict=True):
        if split.shares is not None:
            series[first:] = split.shares
        series[split.level] = own
        _split_down(series, split.above, first)
    result = summed_up(problem, bases)
    result.forecasts[:, split.level] = kept  # the sums match them but for rounding
    return result


def _require_once(covers: Integers, first: int, name: str) -> None:
    for is_bad, how, remedy in (
        (covers == 0, "leaves out", "Add the rows that it lacks, or choose another"),
        (
            covers > 1,
            "overlaps itself at",
            f"Name the series with {spell('keys')}, or choose another",
        ),
    ):
        if len(bad := np.flatnonzero(is_bad)):
            raise SeriesFault(
                f"The level must cover each bottom series once, but {name} {how} {len(bad):,}",
                f"{remedy} {spell('level')}.",
                first + bad,
            )


def _direct(level: Integers, owner: Integers, first: int) -> Integers:
    """Link the bottom series straight to the level."""
    above = np.append(np.full(first, -1), level[owner])
    above[level] = -1
    return above


@kernel
def _paths(parents: Integers, level: Integers, first: int) -> Integers:
    """Keep the links from the bottom series up to the level."""
    above, is_done = np.full(len(parents), -1), np.zeros(len(parents), np.bool_)
    for series in level:
        is_done[series] = True
    for bottom in range(first, len(parents)):
        series = bottom
        while not is_done[series]:
            above[series], is_done[series] = parents[series], True
            series = parents[series]
    return above


@kernel
def _split_down(values: Floats, above: Integers, first: int) -> None:
    """Replace the value of each series that has one `above` with its share of that one's."""
    count, scale = len(values), 1.0
    for series in range(count):
        if above[series] >= 0 and values[series] > MAX_SUMMAND:
            scale = 2.0**-32
    sums, lost, children = np.zeros(first), np.zeros(first), np.zeros(first, np.int32)
    for step in range(count):
        i = (first + step) % count  # the bottom series, then the aggregates from the finest
        parent = above[i]
        if parent < 0:
            continue
        if np.isnan(values[i]):  # an aggregate without a forecast
            values[i] = sums[i]
        else:
            values[i] = max(values[i], 0.0) * scale
        term = values[i] - lost[parent]
        total = sums[parent] + term  # by Kahan's method: a million shares must add up to 1
        sums[parent], lost[parent] = total, (total - sums[parent]) - term
        children[parent] += 1
    for step in range(count):
        child = first - 1 - step if step < first else step
        source = above[child]
        if source >= 0 and sums[source] > 0:
            values[child] = values[source] * (values[child] / sums[source])
        elif source >= 0:
            values[child] = values[source] / children[source]


@kernel
def _add_shares(block: Floats, owner: Integers, n_owners: int, shares: Floats) -> None:
    """A period in which an owner's series have nothing adds nothing."""
    totals = np.zeros((n_owners, block.shape[1]))
    for i in range(len(block)):
        for t in range(block.shape[1]):
            totals[owner[i], t] += max(block[i, t], 0.0)
    for i in range(len(block)):
        for t in range(block.shape[1]):
            if block[i, t] > 0:
                shares[i] += block[i, t] / totals[owner[i], t]


def series_depths(structure: Structure) -> Integers:
    """Return the length of the longest chain of aggregates above each series.

    Of crossed aggregates that sum the same series, the first is the higher.
    """
    first = structure.n_aggregates
    if structure.is_tree:
        return np.append(depths(structure.graph) + 1, 0)[structure.parents].astype(np.int64)
    summing = structure.aggregation_matrix().tocsr()
    shared, sizes = (summing @ summing.T).tocoo(), structure.sizes
    inner, outer = shared.row, shared.col
    is_within = (shared.data == sizes[inner]) & ((sizes[outer] > sizes[inner]) | (outer < inner))
    inner, outer = inner[is_within], outer[is_within]
    order = np.lexsort([inner, -sizes[inner]])
    depth = np.zeros(structure.n_series, np.int64)
    _deepen(depth, inner[order].astype(np.int64), outer[order].astype(np.int64))
    entries = summing.tocoo()
    _deepen(depth, first + entries.col.astype(np.int64), entries.row.astype(np.int64))
    return depth


@kernel
def _deepen(depth: Integers, inner: Integers, outer: Integers) -> None:
    for k in range(len(inner)):
        depth[inner[k]] = max(depth[inner[k]], depth[outer[k]] + 1)


@kernel
def key_parents(graph: SumGraph, patterns: Integers) -> Integers:
    """Return each series' parent (-1 for none), or nothing if the keys are crossed.

    `patterns` are the keys that each series sets, as bits. Aggregates with more keys come first.
    """
    parents, found = np.full(len(patterns), -1), np.empty(graph.n_aggregates, np.int64)
    for bottom in range(graph.n_aggregates, len(patterns)):
        count, series = list_ancestors(graph, bottom, found), bottom
        for done in range(count):  # a selection sort, of a handful
            least = done + found[done:count].argmin()
            parent, found[least] = found[least], found[done]
            if patterns[parent] & ~patterns[series]:
                return np.empty(0, np.int64)
            parents[series], series = parent, parent
    return parents
