"""What a linear step is asked, and what it answers."""

from typing import NamedTuple

from nnmint_dask._arrays import Floats
from nnmint_dask._jit import kernel

ROUGH = 1e-2  # the relative accuracy of a step that only has to get the signs right


class Equations(NamedTuple):
    """A_F Δu = `gap`, where A_F = D_a + C_F D_F C_Fᵀ."""

    variance: Floats  # D_a
    active: Floats  # each bottom series' variance if it is free, and otherwise 0; empty for a tree
    linked: Floats  # the sum of those that are an aggregate's own parts
    gap: Floats
    # A solve ends at this relative accuracy, at a residual of `target`, or after `budget` products.
    accuracy: float
    precision: Floats  # the weights in a residual's norm
    target: float
    budget: int


class Step(NamedTuple):
    """Δu, and the quadratic model of φ along it."""

    change: Floats
    pull: Floats  # each aggregate's change plus those above it, and a spare 0
    slope: float
    curvature: float
    accuracy: float  # 0 if it is exact
    products: int


@kernel
def dot(one: Floats, other: Floats) -> float:
    """Four partial sums, since one would wait on each addition."""
    a = b = c = d = 0.0
    for k in range(len(one) // 4):
        a += one[4 * k] * other[4 * k]
        b += one[4 * k + 1] * other[4 * k + 1]
        c += one[4 * k + 2] * other[4 * k + 2]
        d += one[4 * k + 3] * other[4 * k + 3]
    for k in range(len(one) // 4 * 4, len(one)):
        a += one[k] * other[k]
    return (a + b) + (c + d)
