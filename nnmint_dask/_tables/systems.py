"""Builds what the problems of a group share: W, and the residuals for draws."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Floats, Hashes
from nnmint_dask._options import TableOptions
from nnmint_dask._solvers.system import System
from nnmint_dask._tables.distributions import Past, past_of, past_over_time
from nnmint_dask._tables.match import Horizons
from nnmint_dask._tables.match_stretches import Stretches
from nnmint_dask._tables.period_residuals import covariance_over_time
from nnmint_dask._tables.residuals import ResidualStore
from nnmint_dask._warnings import RunWarning, collecting, widest
from nnmint_dask._weights.covariance import Covariance


@dataclass(frozen=True)
class Systems:
    """A structure with its covariance, and the residuals for draws, for each value column."""

    by_value: list[System]
    warnings: list[RunWarning]  # kept, since a cached value is not built again
    pasts: dict[int, Past] = field(default_factory=dict)

    @property
    def imputed(self) -> int:
        """The new items, whose variances or draws come from other series."""
        drawn = {model: past.n_new for model, past in self.pasts.items()}
        return sum(drawn.get(k, s.covariance.imputed) for k, s in enumerate(self.by_value))

    @property
    def nbytes(self) -> int:
        own = sum(s.covariance.nbytes + s.structure.nbytes for s in set(self.by_value))
        return own + sum(past.residuals.nbytes for past in self.pasts.values())


def structural_systems(horizons: Horizons, options: TableOptions) -> Systems:
    system = System(horizons.structure, options.weighting.covariance(horizons.structure, None))
    return Systems([system] * len(options.value), [])


def estimated_systems(
    store: ResidualStore, table: pa.Table, horizons: Horizons, group: Hashes, options: TableOptions
) -> Systems:
    """A `SeriesFault` names the catalog's series."""
    structure, series = horizons.structure, (horizons.catalog, table, horizons.series_rows)
    with collecting() as warnings:
        estimates = [options.weighting.covariance(structure, own) for own in store.matched(*series)]
        pasts = {
            model: past_of(*store.history(*series, model), series[0], group, recipe, options)
            for model, recipe in enumerate(options.recipes)
            if recipe.uses_residuals
        }
    return Systems([System(structure, covariance) for covariance in estimates], warnings, pasts)


def weighed_kinds(stretches: Stretches, bases: Sequence[Floats]) -> tuple[tuple[int, ...], ...]:
    """Return, for each value column, the kinds of period that give a forecast or a cell."""
    product, kind = stretches.product, stretches.product.timeline.kind
    sources = np.flatnonzero(np.bincount(product.of_cells(stretches.arranged.source)))
    if not (is_open := ~np.isin(kind, kind[sources])).any():
        return (tuple(np.unique(kind).tolist()),) * len(bases)
    places = np.flatnonzero(product.of_sums(is_open[:, None]))
    kinds, rows = product.of_sums(kind.astype(np.int32)[:, None])[places], stretches.rows[:, places]
    given = (kinds[~np.isnan(base[rows]).all(axis=0)] for base in bases)
    return tuple(tuple(np.union1d(kind[sources], own).tolist()) for own in given)


def systems_over_time(
    store: ResidualStore,
    table: pa.Table,
    stretches: Stretches,
    kinds: Sequence[Sequence[int]],
    group: Hashes,
    options: TableOptions,
) -> Systems:
    """The same as `estimated_systems`, with the `weighed_kinds`."""
    with collecting() as warnings:
        histories = store.by_kind(stretches.catalog, table, stretches.series_rows)
        estimates: list[Covariance] = [
            covariance_over_time(history, stretches, own, options)
            if options.needs_residuals
            else options.weighting.covariance(stretches.product, None)
            for history, own in zip(histories, kinds, strict=True)
        ]
        pasts = {
            model: past_over_time(histories[model], stretches, group, recipe, options)
            for model, recipe in enumerate(options.recipes)
            if recipe.uses_residuals
        }
    systems = [System(stretches.product, covariance) for covariance in estimates]
    return Systems(systems, widest(warnings), pasts)
