"""Splits a group's rows, and its residuals, among its shards. Each input is read once."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._plan.plan import Plan
from nnmint_dask._plan.regroup import RoutedRows, Routes, Spilled, split_dataset
from nnmint_dask._plan.shared_rows import group_hashes_in
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._shards.planning.census import fragments_of
from nnmint_dask._shards.planning.cuts import Cuts
from nnmint_dask._shards.planning.plan import ShardedGroup
from nnmint_dask._tables.axes import split_problems
from nnmint_dask._tables.identity.index import Index


@dataclass(frozen=True)
class _ShardRouter:
    """Each reader has a destination for every shard, and then one for the coupling rows."""

    axes: Axes
    cuts: Cuts
    problems: Hashes
    reader_of: Integers  # by problem

    @property
    def count(self) -> int:
        return (int(self.reader_of.max(initial=0)) + 1) * (self.cuts.count + 1)

    @property
    def nbytes(self) -> int:
        return 8 * self.count

    def destinations(self, batch: pa.Table) -> Integers:
        sets, found = split_problems(batch, self.axes), self.cuts.shards_of(batch, self.axes)
        first = np.append(self.reader_of * (self.cuts.count + 1), self.count).astype(np.uint32)
        first = first[Index.of(np.array(self.problems)).find(sets.hashes)]
        found[sets.rows if len(sets) > 1 else slice(None)] += np.repeat(first, sets.sizes)
        return np.minimum(found, self.count, out=found)


def route_forecasts(
    plan: Plan, group: ShardedGroup, runner: Runner, scratch: str
) -> list[list[RoutedRows]]:
    """Return, for each problem, the rows of every shard and then the coupling rows."""
    identities = [problem.identities for problem in group.problems]
    reader_of = np.repeat(np.arange(len(identities)), list(map(len, identities)))
    router = _ShardRouter(plan.locations.axes, group.cuts, np.concatenate(identities), reader_of)
    return _route(plan.routes, group.number, router, runner, scratch)


def route_residuals(
    plan: Plan, group: ShardedGroup, runner: Runner, scratch: str
) -> list[RoutedRows] | None:
    """Return the same for the group's residuals, if the run has any."""
    if plan.residual_routes is None:
        return None
    past = plan.residual_routes.locations
    own = int(past.groups.find(group_hashes_in(past.axes, plan.locations, runner))[group.number])
    periods = past.problems.keys[past.group_of == own]
    router = _ShardRouter(past.axes, group.cuts, periods, np.zeros(len(periods), np.int64))
    return _route(plan.residual_routes, own, router, runner, scratch)[0]


def _route(
    routes: Routes, group: int, router: _ShardRouter, runner: Runner, scratch: str
) -> list[list[RoutedRows]]:
    locations, places = routes.locations, defaultdict[int, list[Spilled]](list)
    fragments, width = fragments_of(group, locations), router.cuts.count + 1
    for destination, _, place in split_dataset(
        locations.dataset, fragments, routes.scanner, router, runner, scratch
    ):
        places[destination].append(place)
    rows = [RoutedRows(routes.scanner, locations.axes, [*places[k]]) for k in range(router.count)]
    return [rows[first : first + width] for first in range(0, len(rows), width)]
