"""The rough H of `schur.py`, where U has a block for each period.

It is R plus each incoherence of U as if that were the only one, with every series free: that of the
aggregates within each period, and that of each bottom series over time. The second ties the periods
together, and without it conjugate gradients take several times as long.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.graph import sum_up
from nnmint_dask._solvers.bpv.steps.overlaps import factorise, solve
from nnmint_dask._solvers.bpv.steps.schur import Operator
from nnmint_dask._solvers.bpv.steps.solver import solver_for, weighted_gram
from nnmint_dask._solvers.conjugate_gradients import conjugate_gradients
from nnmint_dask._solvers.system import System
from nnmint_dask._weights.block_factor import BlockFactor

_STIFF = 40  # below this, conjugate gradients over u need too few products to gain from it
_ACCURACY, _MAX_PRODUCTS = 0.1, 20  # of a solve with it
_LEAST = 1e-2  # a row's variance, relative to its cells'; fixed rows may depend on each other


def suits_schur(system: System) -> bool:
    """H's eigenvalues grow with W_ii / D_i, summed over the series for each column of U."""
    if not isinstance(factor := system.covariance.factor, BlockFactor) or system.grid is None:
        return False
    return bool(system.leverage.sum() > _STIFF * factor.shape[1])


def block_diagonal(operators: Iterable[Operator], blocks: list[Floats]) -> Operator:
    """Each of the `operators` takes as many entries as its block has rows."""
    places = pairwise(np.cumsum([0, *map(len, blocks)]).tolist())
    parts = list(zip(operators, places, strict=True))
    return lambda z: np.concatenate([own(z[first:end]) for own, (first, end) in parts])


def rough_solver(system: System, r: list[Floats]) -> Operator:
    """`r` has the blocks of R. They and those within periods precondition the part over time."""
    within = system.shared("within periods", lambda: _within_periods(system))
    over_time = system.shared("over time", lambda: _OverTime(system))
    solve_blocks = block_diagonal(map(solver_for, map(np.add, r, within)), r)
    return lambda right: conjugate_gradients(
        over_time.multiply,
        lambda residual: (solve_blocks(residual), residual.copy()),
        right,
        accuracy=_ACCURACY,
        budget=_MAX_PRODUCTS,
    )[0]


def _within_periods(system: System) -> list[Floats]:
    """Return Vᵀ diag(A_F)⁻¹ V for each period on its own."""
    structure: Any = system.structure
    own, cells = np.split(system.variance, [system.n_aggregates])
    weights = np.append(1 / (own + sum_up(system.graph, cells)), 0.0)  # the last stands for no row
    grams = []
    summing, first = structure.series.aggregation_matrix(), structure.series.n_aggregates
    for matrix, places in system.covariance.factor.kinds:
        v = matrix[:first] - summing @ matrix[first:]
        grams += [weighted_gram(v, weights[places[:, :first]].mean(axis=0))] * len(places)
    return grams


class _OverTime:
    """Vᵀ A_F⁻¹ V for the bottom series' longer rows alone.

    Periods that share a matrix are summed before it is applied, so a product is cheap.
    """

    def __init__(self, system: System) -> None:
        grid = system.grid
        assert grid is not None
        structure, lower, cells = grid.structure, grid.lower, system.variance[system.n_aggregates :]
        variance = np.maximum(lower.variance, _LEAST * lower.take(sum_up(system.graph, cells)))
        self._overlaps = lower.overlaps
        self._factors = factorise(lower.overlaps, variance, grid.by_interval(cells))

        # A period counts for its own longer rows, or else against those that hold its cells.
        periods, intervals = (
            np.arange(len(own))[:, None] for own in (structure.sums, structure.cells)
        )
        holds = (lower.overlaps.first <= intervals) & (intervals < lower.overlaps.end)
        signs = np.vstack([periods == lower.periods, -1.0 * holds, np.zeros(len(lower.periods))])
        layers = structure.of_sums(periods), structure.of_cells(len(periods) + intervals), [-1]
        layer, first = np.concatenate(layers), structure.series.n_aggregates
        self._kinds = [
            (matrix[first:], signs[layer[places[:, first:].max(axis=1)]])
            for matrix, places in system.covariance.factor.kinds
        ]

    def multiply(self, z: Floats) -> Floats:
        rows, end = np.zeros(self._factors.inverse_pivots.shape), 0
        for matrix, signs in self._kinds:
            first, end = end, end + len(signs) * matrix.shape[1]
            rows += signs.T @ z[first:end].reshape(len(signs), -1) @ matrix.T
        solve(self._overlaps, self._factors, rows)
        return np.concatenate([(signs @ (rows @ matrix)).ravel() for matrix, signs in self._kinds])
