"""A block with W = D + UUᵀ: minimises the ψ(z) of `bpv/low_rank.py`, by a quasi-Newton method.

A Newton step would need matrices of its own for each draw's free set. But ψ's Hessian is much the
same for all draws, so they share one, and each corrects it by L-BFGS. A round then passes over U
twice for the whole block.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._solvers.bpv.block.lanes import ALL, LANES, aligned
from nnmint_dask._solvers.bpv.block.pivot import Pivoting
from nnmint_dask._solvers.bpv.block.products import factor_residual, shift
from nnmint_dask._solvers.system import System

_MAX_ROUNDS = 120
_INNER = 3e-2  # the accuracy of a round's diagonal problem, relative to how far z has moved it
_INNER_STEPS = 10
_HESSIAN_ACCURACY = 1e-4
_OVERSHOOT = 0.8


class Shifted:
    """The diagonal problem for the forecasts ŷ − Uz."""

    def __init__(self, system: System, nonnegative: bool) -> None:
        assert system.covariance.factor is not None
        self._system, self._factor = system, system.covariance.factor
        self.pivoting, self.base = Pivoting(system, nonnegative), aligned(len(self._factor))
        self.rank = self._factor.shape[1]

    def gradient(self, base: Floats, z: Floats, accuracy: float, floor: Floats) -> Floats:
        """Return ∇ψ(z), with the residual that z makes cut by `accuracy`, or down to `floor`."""
        system, pivoting = self._system, self.pivoting
        shift(base, self._factor, z, self.base)
        pivoting.reduce(self.base, accuracy, floor, _INNER_STEPS)
        multipliers = z, pivoting.u, pivoting.above
        parts = system.graph, system.variance, self._factor
        return factor_residual(*parts, self.base, multipliers, pivoting.free)


class _Secant(NamedTuple):
    """What one round taught of each lane's curvature."""

    moved: Floats  # z
    turned: Floats  # the gradient
    weight: Floats  # 1 over their product, or 0


def inverse_hessian(problem: Shifted, example: Floats) -> Floats:
    """Return that of ψ on a free set that is typical of the draws in `example`."""
    pivoting, rank, nothing = problem.pivoting, problem.rank, np.zeros(LANES)
    pivoting.reduce(example, _INNER, nothing, _INNER_STEPS)
    pivoting.free[:], pivoting.holds = _mixed(pivoting.free), True
    columns = []
    for first in range(0, rank, LANES):
        pivoting.u[:] = problem.base[:] = 0.0  # with no forecasts, the gradient is linear in z
        z = np.eye(rank, LANES, -first)
        columns.append(problem.gradient(problem.base, z, _HESSIAN_ACCURACY, nothing))
    hessian = np.nan_to_num(np.hstack(columns)[:, :rank], posinf=0.0, neginf=0.0)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return (vectors / np.maximum(values, 1.0)) @ vectors.T


def _mixed(free: Integers) -> Integers:
    """Give all lanes one free set, which takes each series' side from one of them in turn."""
    lane = (np.arange(len(free)) % LANES).astype(free.dtype)
    return ((free >> lane) & 1) * ALL


def solve_low_rank(
    problem: Shifted, base: Floats, inverse: Floats, targets: Floats, max_rounds: int
) -> tuple[Floats, int]:
    """Return the z at which `problem` is left, and the rounds taken."""
    secants = list[_Secant]()
    z = trial = np.zeros((len(inverse), LANES))
    gradient = latest = problem.gradient(base, z, _INNER, np.zeros(LANES))
    while len(secants) < min(max_rounds, _MAX_ROUNDS) - 1:
        going = np.linalg.norm(latest, axis=0) + problem.pivoting.norms > targets
        if not going.any():
            break
        trial = np.where(going, z - _solve(inverse, secants, gradient), trial)
        latest = problem.gradient(base, trial, _INNER, np.where(going, 0.0, np.inf))
        moved, turned = trial - z, latest - gradient
        curvature = _dot(moved, turned)
        secants.append(_Secant(moved, turned, np.where(curvature > 0, 1 / curvature, 0.0)))
        # A step that overshoots far only teaches the curvature.
        is_kept = _dot(latest, moved) <= -_OVERSHOOT * _dot(gradient, moved)
        z, gradient = np.where(is_kept, trial, z), np.where(is_kept, latest, gradient)
    return trial, len(secants) + 1


def _dot(one: Floats, other: Floats) -> Floats:
    return np.einsum("tl,tl->l", one, other)


def _solve(inverse: Floats, secants: list[_Secant], gradient: Floats) -> Floats:
    """Apply `inverse`, scaled by the latest of each lane's secants and corrected by all."""
    result, shares = gradient.copy(), []
    for moved, turned, weight in reversed(secants):
        shares.append(weight * _dot(moved, result))
        result -= shares[-1] * turned
    result = inverse @ result
    if secants:
        _, turned, weight = secants[-1]
        ratio = weight * _dot(turned, inverse @ turned)
        result /= np.where(ratio > 0, ratio, 1.0)
    for (moved, turned, weight), share in zip(secants, reversed(shares), strict=True):
        result += (share - weight * _dot(turned, result)) * moved
    return result
