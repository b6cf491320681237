"""Robust weights: a forecast that has to move far gets a variance to match, and moves alone.

This is iterated reweighting for a Cauchy loss. Its solves know nothing of the user's bounds, since
a move that a capacity forces is no sign of a bad forecast.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._hierarchy.graph import sum_up
from nnmint_dask._solvers.system import System
from nnmint_dask._weights.covariance import Covariance

_ROUNDS = 3
# Each forecast's first move, as a share of it. With 0, exploded sums go unnoticed, and with 1,
# collapsed ones.
_FIRST_DOUBT = 0.1
_LARGEST_MOVE = 1e150  # whose square floats can hold
# A suspect forecast moves by more than both of these: in deviations, and as a share of its size.
SUSPECT_DEVIATIONS, SUSPECT_SHARE = 5.0, 0.5


class Weighted(NamedTuple):
    system: System
    suspect: Flags | None = None  # if the weights are robust


def reweighted(system: System, base: Floats, solve: Callable[[System], Floats]) -> Weighted:
    """`solve` reconciles `base`, in which an aggregate may be NaN."""
    own, is_absent = system.covariance.diagonal(), np.flatnonzero(np.isnan(base))

    def variances(moves: Floats) -> Floats:
        moves[is_absent] = 0.0
        return own + np.square(moves.clip(-_LARGEST_MOVE, _LARGEST_MOVE))

    moves, first = _FIRST_DOUBT * base, system.n_aggregates
    # A sum that has collapsed to 0 would be the surest of all, so it goes by its bottom series.
    if len(collapsed := np.flatnonzero(base[:first] <= 0)):
        moves[collapsed] = np.hypot(
            moves[collapsed], sum_up(system.graph, moves[first:])[collapsed]
        )
    for _ in range(_ROUNDS):
        result = solve(system.with_covariance(Covariance(variances(moves))))
        moves = result - base
    size = np.maximum(np.abs(base), np.abs(result))
    suspect = np.abs(moves) > np.maximum(
        SUSPECT_DEVIATIONS * system.deviation, SUSPECT_SHARE * size
    )
    covariance = system.covariance.with_diagonal(variances(moves))
    return Weighted(system.with_covariance(covariance), suspect)
