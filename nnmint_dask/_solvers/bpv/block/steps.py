"""The steps of a block: conjugate gradients on A_F, where each lane has a free set of its own.

They work in float32, which halves the memory that they pass over. That costs no accuracy, since
`pivot.py` works out in float64 what each step leaves to the next. Where sums are far surer than
their parts, the correction of `steps/crossed.py` saves up to two thirds of the time.
"""

from typing import Any, NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.block.lanes import (
    Lanes,
    add_to,
    aligned,
    like,
    load,
    multiply_add,
    store,
    where,
)
from nnmint_dask._solvers.bpv.steps.crossed import Correction
from nnmint_dask._solvers.bpv.steps.equations import Links
from nnmint_dask._solvers.system import System

Singles = Any  # an array of float32


class StepSystem(NamedTuple):
    """A_F over `unit`, which brings the variances within the range of float32."""

    graph: SumGraph
    links: Links
    correction: Correction
    variance: Singles
    unit: float

    @classmethod
    def of(cls, system: System) -> "StepSystem":
        unit = float(np.sqrt(system.variance.max()) * np.sqrt(system.variance.min()))
        correction = system.correction._replace(weights=system.correction.weights * np.sqrt(unit))
        variance = (system.variance / unit).astype(np.float32)
        return cls(system.graph, system.links, correction, variance, unit)


class Vectors(NamedTuple):
    """Each has a row for each aggregate, and one to spare."""

    scaling: Singles  # the inverse diagonal of A_F
    step: Singles
    residual: Singles
    direction: Singles
    above: Singles
    product: Singles  # also the preconditioned residual, between products
    identities: Singles  # a row for each of the correction's

    @classmethod
    def of(cls, system: StepSystem) -> "Vectors":
        rows = [system.graph.n_aggregates + 1] * 6 + [len(system.correction.pivots)]
        return cls(*(aligned(count, kind=np.float32) for count in rows))


@kernel
def _multiply(system: StepSystem, free: Integers, vectors: Vectors, carried: Lanes) -> Lanes:
    """Turn the direction towards the preconditioned residual, and multiply it by A_F.

    Returns the curvature along it.
    """
    graph, (runs, other, wide), _, variance, _ = system
    _, _, _, direction, above, product, _ = vectors
    n_aggregates, start, into = graph.n_aggregates, graph.start, graph.into
    for a in range(n_aggregates - 1, -1, -1):
        total = multiply_add(carried, load(direction, a), load(product, a))
        store(direction, a, total)
        store(product, a, 0.0)
        for e in range(start[a], start[a + 1]):
            total += load(above, into[e])
        store(above, a, total)
    store(above, n_aggregates, 0.0)
    store(product, n_aggregates, 0.0)

    own, own_start = variance[n_aggregates:], start[n_aggregates:]
    for r in range(len(runs)):
        shared, total = load(above, runs[r, 2]), like(above, 0.0)
        for i in range(runs[r, 0], runs[r, 1]):
            moved = where(free[i], own[i] * (shared + load(above, other[i])), 0.0)
            add_to(product, other[i], moved)
            total += moved
        add_to(product, runs[r, 2], total)
    for i in wide:
        pull = like(above, 0.0)
        for e in range(own_start[i], own_start[i + 1]):
            pull += load(above, into[e])
        for e in range(own_start[i], own_start[i + 1]):
            add_to(product, into[e], where(free[i], own[i] * pull, 0.0))

    curvature = like(above, 0.0)
    for a in range(n_aggregates):
        total = load(product, a)
        for e in range(start[a], start[a + 1]):
            add_to(product, into[e], total)
        total = multiply_add(variance[a], load(direction, a), total)
        store(product, a, total)
        curvature = multiply_add(total, load(direction, a), curvature)
    return curvature


@kernel
def _advance(c: Correction, vectors: Vectors, length: Lanes) -> Lanes:
    """Go along the direction, and precondition the new residual. Returns their product."""
    scaling, step, residual, direction, _, out, y = vectors
    energy = like(out, 0.0)
    for a in range(len(out) - 1):
        store(step, a, multiply_add(length, load(direction, a), load(step, a)))
        left = load(residual, a) - length * load(out, a)
        smoothed = left * load(scaling, a)
        store(residual, a, left)
        store(out, a, smoothed)
        energy = multiply_add(left, smoothed, energy)
    for k in range(len(y)):
        store(y, k, 0.0)
    for k in range(len(y)):
        total = load(y, k)
        for e in range(c.row_start[k], c.row_start[k + 1]):
            total = multiply_add(c.weights[e], load(residual, c.aggregates[e]), total)
        for e in range(c.column_start[k], c.column_start[k + 1]):
            add_to(y, c.rows[e], -c.lower[e] * total)
        store(y, k, total * (1.0 / c.pivots[k]))
        energy = multiply_add(total, load(y, k), energy)
    for k in range(len(y) - 1, -1, -1):
        total = load(y, k)
        for e in range(c.column_start[k], c.column_start[k + 1]):
            total -= c.lower[e] * load(y, c.rows[e])
        store(y, k, total)
        for e in range(c.row_start[k], c.row_start[k + 1]):
            add_to(out, c.aggregates[e], c.weights[e] * total)
    return energy


@kernel
def solve_step(
    system: StepSystem, free: Integers, vectors: Vectors, gap: Floats, lanes: Floats, budget: int
) -> int:
    """Solve for `vectors.step`, and return the products used.

    The right-hand side is `gap` times the first row of `lanes`. The second is the accuracy.
    """
    scale, accuracy = load(lanes, 0), like(vectors.step, load(lanes, 1))
    for a in range(len(gap) - 1):
        store(vectors.residual, a, scale * load(gap, a))
        store(vectors.step, a, 0.0)
        store(vectors.direction, a, 0.0)
        store(vectors.product, a, 0.0)
    carried = like(vectors.step, 0.0)
    energy = _advance(system.correction, vectors, carried)
    enough, used = energy * accuracy * accuracy, 0
    going = energy > enough
    while going and used < budget:
        curvature = _multiply(system, free, vectors, carried)
        used += 1
        going &= curvature > 0.0
        previous = energy
        energy = _advance(system.correction, vectors, where(going, energy / curvature, 0.0))
        going &= energy > enough
        carried = where(going, energy / previous, 0.0)
    return used
