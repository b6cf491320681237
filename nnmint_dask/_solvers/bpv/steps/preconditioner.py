"""The preconditioner diag(A_F)⁻¹ + Zᵀ (Z D_a Zᵀ)⁻¹ Z for crossed hierarchies.

A_F is small in the directions where aggregates can only disagree with each other: the rows of Z.
Those do not depend on the free set, so one factorisation serves every step and horizon.
"""

from typing import Any, NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import sum_up
from nnmint_dask._hierarchy.identities import identities
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel

_RIDGE = 1e-11  # relative; covers dependent identities
_FEW_AGGREGATES = 100  # conjugate gradients end in about this many steps anyway
# The diagonal is enough while no aggregate is this many times surer than its bottom series' sum.
_MILD_RATIO = 4.0


class Correction(NamedTuple):
    """Z by row, and Z D_a Zᵀ = L diag(pivots) Lᵀ, with the strictly lower L by column."""

    row_start: Integers
    aggregates: Integers
    weights: Floats
    column_start: Integers
    rows: Integers
    lower: Floats
    pivots: Floats


def _arrays(matrix: Any) -> tuple[Integers, Integers, Floats]:
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


_EMPTY = (np.zeros(1, np.uint32), np.empty(0, np.uint32), np.empty(0))
NO_CORRECTION = Correction(*_EMPTY, *_EMPTY, np.empty(0))


def factorise(matrix: Any) -> Any:
    """Return a positive definite matrix's factors, or None if rounding made it singular."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None


def build_correction(structure: Structure, variance: Floats) -> Correction:
    n_aggregates = structure.n_aggregates
    if n_aggregates <= _FEW_AGGREGATES:
        return NO_CORRECTION
    own = variance[:n_aggregates]
    if (sum_up(structure.graph, variance[n_aggregates:]) <= _MILD_RATIO * own).all():
        return NO_CORRECTION
    from scipy import sparse

    z = identities(structure)
    if z.shape[0] == 0:
        return NO_CORRECTION
    z = sparse.diags_array((abs(z) @ own) ** -0.5) @ z
    factors = factorise(z @ sparse.diags_array(own) @ z.T + _RIDGE * sparse.eye_array(z.shape[0]))
    if factors is None:
        return NO_CORRECTION
    z = z.tocsr()[np.argsort(factors.perm_c)]
    lower = sparse.tril(factors.L, -1, format="csc")
    return Correction(*_arrays(z), *_arrays(lower), np.abs(factors.U.diagonal()))


@kernel
def precondition(c: Correction, inverse_diagonal: Floats, residual: Floats, out: Floats) -> None:
    for a in range(len(residual)):
        out[a] = inverse_diagonal[a] * residual[a]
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
