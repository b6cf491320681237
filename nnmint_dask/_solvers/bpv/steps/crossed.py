"""The step on any hierarchy: conjugate gradients on A_F.

Their preconditioner is diag(A_F)⁻¹ + Zᵀ (Z D_a Zᵀ)⁻¹ Z.

A_F is small in the directions where aggregates can only disagree with each other: the rows of Z.
Those do not depend on the free set, so one factorisation serves every step and horizon.
Only the identities among aggregates that are far surer than their bottom series need it.
"""

from typing import Any, NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph, spread_down, sum_up
from nnmint_dask._hierarchy.identities import coarse_aggregates, identities
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.steps.equations import (
    Equations,
    Links,
    Step,
    dot,
    inverse_diagonal,
    multiply,
    step_of,
)
from nnmint_dask._solvers.conjugate_gradients import ROUNDING

_RIDGE = 1e-11  # relative; covers dependent identities
_FEW_AGGREGATES = 100  # conjugate gradients end in about this many steps anyway
# The diagonal is enough while no aggregate is this many times surer than its bottom series' sum.
_MILD_RATIO = 4.0
_PEELINGS = 3
_COARSE_SHARE = 0.1  # of its inverse diagonal, for an aggregate that an identity ties to its parts
_HEAVY_FILL = 2  # entries of L for each of Z
_NEGLIGIBLE = 2e-3  # an entry of the Cholesky factor, relative to its row's diagonal
_DEPENDENT, _INDEPENDENT = 1e-8, 1e-6  # pivots
_EVEN = 1e4  # variances within this factor leave no pivot that is tiny without being dependent


class Correction(NamedTuple):
    """Z by row, and Z D_a Zᵀ = L diag(pivots) Lᵀ, with the strictly lower L by column."""

    row_start: Integers
    aggregates: Integers
    weights: Floats
    column_start: Integers
    rows: Integers
    lower: Floats
    pivots: Floats
    coarse: Integers  # the aggregates that a row gives as the sum of their parts


def _arrays(matrix: Any) -> tuple[Integers, Integers, Floats]:
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


_EMPTY = (np.zeros(1, np.uint32), np.empty(0, np.uint32), np.empty(0))
NO_CORRECTION = Correction(*_EMPTY, *_EMPTY, np.empty(0), np.empty(0, np.uint32))


def _factorise(matrix: Any) -> Any:
    """Return a positive definite matrix's factors, or None if rounding made it singular."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None


def build_correction(structure: Structure, variance: Floats) -> Correction:
    graph, n_aggregates = structure.graph, structure.n_aggregates
    if n_aggregates <= _FEW_AGGREGATES:
        return NO_CORRECTION
    own, bottom = np.split(variance, [n_aggregates])
    sums = sum_up(graph, bottom)
    if not (sure := _entangled(graph, own, bottom, sums)).any():
        return NO_CORRECTION
    from scipy import sparse

    z, coarse = identities(structure), coarse_aggregates(structure)
    covered = sum_up(graph, bottom * (spread_down(graph, sure.astype(float)) > 0))
    is_needed = abs(z) @ covered >= 0.5 * (abs(z) @ sums)
    z, coarse = z[is_needed], coarse[is_needed[: len(coarse)]]
    if z.shape[0] == 0:
        return NO_CORRECTION
    z = sparse.diags_array((abs(z) @ own) ** -0.5) @ z
    ridge = _RIDGE * sparse.eye_array(z.shape[0])
    factors = _factorise(z @ sparse.diags_array(own) @ z.T + ridge)
    if factors is None:
        return NO_CORRECTION
    z = z.tocsr()[np.argsort(factors.perm_c)]
    lower, pivots = sparse.tril(factors.L, -1, format="csc"), np.abs(factors.U.diagonal())
    if lower.nnz > _HEAVY_FILL * z.nnz and np.ptp(np.log(own[z.indices])) < np.log(_EVEN):
        z, lower, pivots = _thinned(z, lower, pivots)
    return Correction(*_arrays(z), *_arrays(lower), pivots, coarse.astype(np.uint32))


def _entangled(graph: SumGraph, own: Floats, bottom: Floats, sums: Floats) -> Flags:
    """Return the sure aggregates that other sure ones may contradict.

    One that has enough bottom series to itself, as a fixed total does, can always be met by them.
    """
    sure = sums > _MILD_RATIO * own
    for _ in range(_PEELINGS):
        if sure.any():
            alone = sum_up(graph, bottom * (spread_down(graph, sure.astype(float)) == 1))
            sure &= sums > _MILD_RATIO * (own + alone)
    return sure


def _thinned(z: Any, lower: Any, pivots: Floats) -> tuple[Any, Any, Floats]:
    """Drop the negligible entries of L, which with three dimensions are most of them.

    A dependent row would magnify the errors, so those go too, if they can be told from the others.
    """
    kept = pivots > _DEPENDENT
    if (pivots[kept] < _INDEPENDENT).any():
        return z, lower, pivots
    root = np.sqrt(pivots)
    sizes = np.abs(lower.data) * np.repeat(root, np.diff(lower.indptr))
    lower.data[sizes < _NEGLIGIBLE * root[lower.indices]] = 0.0
    lower.eliminate_zeros()
    return z[kept], lower[kept][:, kept].tocsc(), pivots[kept]


@kernel
def diagonal_part(graph: SumGraph, c: Correction, variance: Floats, own: Floats) -> Floats:
    """Return the inverse diagonal, reduced for coarse aggregates.

    Their parts and identities reach all that they do, and each level more would slow convergence.
    """
    scaling = inverse_diagonal(graph, variance, own)
    for a in c.coarse:
        scaling[a] *= max(_COARSE_SHARE, variance[a] * scaling[a])
    return scaling


@kernel
def precondition(c: Correction, scaling: Floats, residual: Floats, out: Floats) -> None:
    for a in range(len(residual)):
        out[a] = scaling[a] * residual[a]
    add_correction(c, residual, out)


@kernel
def add_correction(c: Correction, residual: Floats, out: Floats) -> None:
    y = np.zeros(len(c.pivots))
    for k in range(len(y)):
        total = y[k]
        for e in range(c.row_start[k], c.row_start[k + 1]):
            total += c.weights[e] * residual[c.aggregates[e]]
        for e in range(c.column_start[k], c.column_start[k + 1]):
            y[c.rows[e]] -= c.lower[e] * total
        y[k] = total / c.pivots[k]
    for k in range(len(y) - 1, -1, -1):
        total = y[k]
        for e in range(c.column_start[k], c.column_start[k + 1]):
            total -= c.lower[e] * y[c.rows[e]]
        y[k] = total
        for e in range(c.row_start[k], c.row_start[k + 1]):
            out[c.aggregates[e]] += c.weights[e] * total


@kernel
def whiten_identities(c: Correction, v: Floats) -> Floats:
    """Return Y with YᵀY = Vᵀ Zᵀ (Z D_a Zᵀ)⁻¹ Z V."""
    y = np.zeros((len(c.pivots), v.shape[1]))
    for k in range(len(y)):
        for e in range(c.row_start[k], c.row_start[k + 1]):
            weight, a = c.weights[e], c.aggregates[e]
            for t in range(v.shape[1]):
                y[k, t] += weight * v[a, t]
        for e in range(c.column_start[k], c.column_start[k + 1]):
            weight, row = c.lower[e], c.rows[e]
            for t in range(v.shape[1]):
                y[row, t] -= weight * y[k, t]
        for t in range(v.shape[1]):
            y[k, t] /= np.sqrt(c.pivots[k])
    return y


class Crossed(NamedTuple):
    graph: SumGraph
    links: Links
    correction: Correction

    @kernel
    def solve(self, equations: Equations) -> Step:
        graph, links, correction = self
        variance, active, linked, gap, accuracy, precision, target, budget = equations
        size, scaling = len(gap), diagonal_part(graph, correction, variance, linked)
        change, residual, direction = np.zeros(size), gap.copy(), np.empty(size)
        above, product, smoothed = np.empty(size + 1), np.empty(size + 1), np.empty(size)
        precondition(correction, scaling, residual, direction)
        energy = dot(residual, direction)
        enough, used = energy * max(accuracy, ROUNDING) ** 2, 0
        while used < budget and energy > enough:
            multiply(graph, links, variance, active, linked, direction, above, product)
            used += 1
            curvature = dot(direction, product)
            if not curvature > 0.0:
                break
            length = energy / curvature
            for a in range(size):
                change[a] += length * direction[a]
                residual[a] -= length * product[a]
                smoothed[a] = residual[a] * precision[a]
            if dot(residual, smoothed) <= target**2:
                break
            precondition(correction, scaling, residual, smoothed)
            previous, energy = energy, dot(residual, smoothed)
            carried = energy / previous
            for a in range(size):
                direction[a] = smoothed[a] + carried * direction[a]
        return step_of(graph, equations, change, used)
