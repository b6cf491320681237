"""W over series and time, from one covariance for each kind of period."""

from collections.abc import Mapping
from statistics import fmean

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.product import ProductStructure
from nnmint_dask._weights.block_factor import Blocks, block_factor
from nnmint_dask._weights.covariance import Covariance


def over_time(
    product: ProductStructure,
    by_kind: Mapping[int, Covariance],
    source: Integers,
    hidden: Integers,
    shares: Floats,
) -> Covariance:
    """`source` has the period that gives each cell. A kind without forecasts needs no covariance.

    A `hidden` cell gets its share of its source's variance, and no correlation.
    """
    series, kind = product.series, product.timeline.kind
    diagonals = np.ones((2, kind.max() + 1, series.n_series))
    for k, covariance in by_kind.items():
        diagonals[:, k] = covariance.variance, covariance.diagonal()
    period, bottom = product.of_cells(source), product.of_cells(np.arange(series.n_bottom))
    bottom += series.n_aggregates
    variance = np.append(product.of_sums(diagonals[0, kind]), diagonals[0, kind[period], bottom])
    cells = hidden - product.n_aggregates
    variance[hidden] = shares * diagonals[1, kind[period[cells]], bottom[cells]]

    factor = None
    if correlated := {k: c.factor for k, c in by_kind.items() if c.factor is not None}:
        places = product.places(source, hidden)
        blocks = [Blocks(matrix, places[kind == k]) for k, matrix in correlated.items()]
        factor = block_factor(product.n_series, blocks)
    shrinkages = [c.shrinkage for c in by_kind.values() if c.shrinkage is not None]
    return Covariance(
        variance,
        factor,
        fmean(shrinkages) if shrinkages else None,
        floored=max((c.floored for c in by_kind.values()), default=0),
        imputed=max((c.imputed for c in by_kind.values()), default=0),
    )
