"""The two kinds of party to a conversation, as weights see them: a shard, and the coupling rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.product import ProductStructure
from nnmint_dask._shards.coarse import CoarseHierarchy
from nnmint_dask._shards.coupling_rows import CouplingRows
from nnmint_dask._shards.stored import Shard, StoredShard
from nnmint_dask._shards.weighing.conversation import Conversation, Turn
from nnmint_dask._shards.weighing.scopes import CouplingScope, ShardScope, SharedScope
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._tables.stretch_rows import timeline_of
from nnmint_dask._weights.covariance import Covariance
from nnmint_dask._weights.periods import over_time


class Party(ABC):
    """The methods about kinds of period are for problems that have periods."""

    shard: Shard  # which names its scratch files
    rows: SharedScope
    series: SharedScope  # without an axis of time

    @abstractmethod
    def given(self, model: int) -> tuple[Floats, Bounds]: ...

    @abstractmethod
    def weighed_kinds(self, base: Floats) -> Integers:
        """Return the kinds that give a forecast or a cell."""

    @abstractmethod
    def has_rows(self, kind: int) -> Flags:
        """Return the series that have a row of this kind."""

    @abstractmethod
    def over_time(self, by_kind: Mapping[int, Covariance]) -> Floats:
        """Return the rows' variances, given the series' for each kind."""


class ShardParty(Party):
    def __init__(self, shard: Shard, turn: Turn) -> None:
        self.shard, self._stored = shard, (stored := StoredShard(shard))
        self.rows = ShardScope(stored, stored.structure, turn)
        self.series = ShardScope(stored, stored.series, turn)

    @property
    def _product(self) -> ProductStructure:
        assert isinstance(self._stored.structure, ProductStructure)
        return self._stored.structure

    def given(self, model: int) -> tuple[Floats, Bounds]:
        return self._stored.given(model)

    def weighed_kinds(self, base: Floats) -> Integers:
        product, kind = self._product, self._product.timeline.kind
        of_sums = product.of_sums(kind[:, None])[~np.isnan(base[: product.n_aggregates])]
        of_cells = kind[product.of_cells(self._stored.rows["source"])]
        return np.flatnonzero(np.bincount(np.append(of_sums, of_cells)))

    def has_rows(self, kind: int) -> Flags:
        own = self._stored.rows["has_rows"][self._product.timeline.kind == kind]
        return np.asarray(own.any(axis=0))

    def over_time(self, by_kind: Mapping[int, Covariance]) -> Floats:
        cells = (self._stored.rows[name] for name in ("source", "hidden", "shares"))
        return over_time(self._product, by_kind, *cells).variance


class CouplingParty(Party):
    def __init__(
        self, shard: Shard, rows: CouplingRows, coarse: CoarseHierarchy, conversation: Conversation
    ) -> None:
        self.shard, self._coupling = shard, rows
        self.rows = CouplingScope(coarse.of_rows, rows.patterns, conversation)
        self.series = CouplingScope(coarse.of_series, rows.patterns[rows.series_rows], conversation)
        self._kind = timeline_of(rows.stretch).kind[rows.period] if rows.stretch else rows.period

    def given(self, model: int) -> tuple[Floats, Bounds]:
        return self._coupling.given(model)

    def weighed_kinds(self, base: Floats) -> Integers:
        return np.unique(self._kind[~np.isnan(base)])

    def has_rows(self, kind: int) -> Flags:
        own = self._coupling.series[self._kind == kind]
        return np.bincount(own, minlength=self.series.n_series) > 0

    def over_time(self, by_kind: Mapping[int, Covariance]) -> Floats:
        variance = np.ones(len(self._kind))
        for kind, covariance in by_kind.items():
            own = self._kind == kind
            variance[own] = covariance.variance[self._coupling.series[own]]
        return variance
