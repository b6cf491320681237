"""BPV with diagonal W on the lanes of a block, by the Newton steps of `bpv/iterate.py`."""

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import spread_down
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.block.lanes import (
    ALL,
    LANES,
    Bits,
    add_to,
    aligned,
    like,
    load,
    multiply_add,
    store,
    where,
)
from nnmint_dask._solvers.bpv.block.products import with_wholes
from nnmint_dask._solvers.bpv.block.steps import Singles, StepSystem, Vectors, solve_step
from nnmint_dask._solvers.bpv.steps.equations import ROUGH
from nnmint_dask._solvers.system import System

_FINEST = 1e-4  # the relative accuracy that a step in float32 can be trusted to reach
_PRODUCTS = 300  # in one step
_OVERSHOOT = 0.8  # how far φ's slope may have turned at the end of a step, relative to its start


class Pivoting:
    """The multipliers u of a block, and the steps that move them.

    The free sets follow from u, and are held as one bit for each series and lane. Without
    the bound at zero, every series stays free.
    """

    def __init__(self, system: System, nonnegative: bool) -> None:
        self._variance, rows = system.variance, system.n_aggregates + 1
        self._system = system.shared("block steps", lambda: StepSystem.of(system))
        self._vectors = Vectors.of(self._system)
        self.u, self.above, self._gap = aligned(rows), aligned(rows), aligned(rows)
        self.u[:] = self._vectors.step[:] = 0.0
        self.free: Integers = np.full(system.structure.n_bottom, 0 if nonnegative else ALL, Bits)
        self.holds = not nonnegative  # the free sets as they are
        self._exchanged, self.steps = 1.0, 0
        self.norms = self._slope = np.zeros(LANES)  # of the gap in D⁻¹, and of φ along the step

    def reduce(self, base: Floats, accuracy: float, floor: Floats, steps: int) -> None:
        """Take up to `steps`, until the residuals have shrunk by `accuracy`, or to `floor`."""
        self._move(base, np.zeros(LANES))
        targets = np.maximum(accuracy * self.norms, floor)
        for _ in range(steps):
            if not (going := self.norms > targets).any():
                return
            rough = min(ROUGH, 0.1 * np.sqrt(self._exchanged))
            wanted = np.where(going, np.maximum(0.3 * targets / self.norms, rough), 1.0)
            if self.holds:
                self._move(base, self._solve(wanted))
            else:
                self._search(base, self._solve(wanted))

    def _solve(self, accuracy: Floats) -> Floats:
        """Find the step, and return the length at which it is Newton's. 1 is no accuracy at all."""
        size = np.where(self.norms > 0, self.norms * np.sqrt(self._system.unit), 1.0)
        lanes = np.array([1 / size, np.maximum(accuracy, _FINEST)])
        solve_step(self._system, self.free, self._vectors, self._gap, lanes, _PRODUCTS)
        self.steps += 1
        return size / self._system.unit

    def _move(self, base: Floats, length: Floats) -> None:
        lanes, state = np.array([length] * 3), (self.u, self.above, self._gap, self.free)
        given = self._system, self._variance, base, state, self._vectors
        exchanged = _measure(*given, lanes, self.holds)
        self._exchanged = exchanged / (LANES * len(self.free))
        self.norms, self._slope = np.sqrt(lanes[1]), lanes[2]

    def _search(self, base: Floats, length: Floats) -> None:
        """Take the step, and go back where it overshoots, since full exchanges could then cycle.

        Without that, half or more of the draws of `wls_forecast` may be left to go one by one.
        """
        start, before = _slope(self._gap, self._vectors.step), self.free.copy()
        self._move(base, length)
        back = np.zeros(LANES)
        for lane in np.flatnonzero((start > 0) & (self._slope < -_OVERSHOOT * start)).tolist():
            crossed = np.flatnonzero((before ^ self.free) & (1 << lane))
            step = length[lane] * self._vectors.step[:-1, lane].astype(np.float64)
            best = self._best_length(base[:, lane], lane, step, crossed, start[lane] * length[lane])
            back[lane] = (best - 1) * length[lane]
        if back.any():
            self._move(base, back)

    def _best_length(
        self, base: Floats, lane: int, step: Floats, crossed: Integers, slope: float
    ) -> float:
        """Return the share of the step just taken at which φ is least.

        φ's slope is linear but for a bend at each of the series that `crossed` zero.
        """
        graph, series = self._system.graph, len(step) + crossed
        variance, pull = self._variance[series], spread_down(graph, step)[crossed]
        x = base[series] - variance * spread_down(graph, self.u[:-1, lane].copy())[crossed]
        bends = np.clip(1 + x / (variance * pull), 0.0, 1.0)
        order = np.argsort(bends)
        places = np.concatenate([[0.0], bends[order], [1.0]])
        changes = np.append(slope, (-variance * pull * np.abs(pull))[order])
        slopes = np.append(0.0, np.cumsum(np.cumsum(changes) * np.diff(places)))
        return float(np.interp(slope, slopes, places))


@kernel
def _slope(gap: Floats, step: Singles) -> Floats:
    out, total = np.empty((1, LANES)), like(gap, 0.0)
    for a in range(len(gap) - 1):
        total = multiply_add(load(gap, a), load(step, a), total)
    store(out, 0, total)
    return out[0]


@kernel
def _count_bits(bits: Integers) -> int:
    count = np.uint32(bits)
    count -= (count >> 1) & 0x5555
    count = (count & 0x3333) + ((count >> 2) & 0x3333)
    count = (count + (count >> 4)) & 0x0F0F
    return int((count + (count >> 8)) & 0x1F)


@kernel
def _measure(
    system: StepSystem,
    variance: Floats,
    base: Floats,
    state: tuple[Floats, Floats, Floats, Integers],
    vectors: Vectors,
    lanes: Floats,
    hold: bool,
) -> int:
    """Add the step, times the first row of `lanes`, to u. Then find F, the gap and A_F's diagonal.

    The other rows get the gap's squared norm in D⁻¹, and its product with the step. Returns the
    number exchanged.
    """
    graph, (runs, other, wide), _, scaled, _ = system
    (u, above, gap, free), scaling, step = state, vectors.scaling, vectors.step
    n_aggregates, start, into = graph.n_aggregates, graph.start, graph.into
    for a in range(n_aggregates + 1):
        store(u, a, multiply_add(load(lanes, 0), load(step, a), load(u, a)))
        store(gap, a, 0.0)
        store(scaling, a, 0.0)
    with_wholes(graph, u, above)

    bottom, own, own_scaled = base[n_aggregates:], variance[n_aggregates:], scaled[n_aggregates:]
    own_start, exchanged = start[n_aggregates:], 0
    for r in range(len(runs)):
        shared, total, spread = load(above, runs[r, 2]), like(gap, 0.0), like(scaling, 0.0)
        for i in range(runs[r, 0], runs[r, 1]):
            x = multiply_add(-own[i], shared + load(above, other[i]), load(bottom, i))
            bits = free[i] if hold else x > 0.0
            exchanged += _count_bits(bits ^ free[i])
            free[i] = bits
            kept, weight = where(bits, x, 0.0), where(bits, like(scaling, own_scaled[i]), 0.0)
            add_to(gap, other[i], kept)
            add_to(scaling, other[i], weight)
            total, spread = total + kept, spread + weight
        add_to(gap, runs[r, 2], total)
        add_to(scaling, runs[r, 2], spread)
    for i in wide:
        x = load(bottom, i)
        for e in range(own_start[i], own_start[i + 1]):
            x -= own[i] * load(above, into[e])
        bits = free[i] if hold else x > 0.0
        exchanged += _count_bits(bits ^ free[i])
        free[i] = bits
        for e in range(own_start[i], own_start[i + 1]):
            add_to(gap, into[e], where(bits, x, 0.0))
            add_to(scaling, into[e], where(bits, like(scaling, own_scaled[i]), 0.0))

    energy, slope = like(gap, 0.0), like(gap, 0.0)
    for a in range(n_aggregates):
        total, spread = load(gap, a), load(scaling, a)
        for e in range(start[a], start[a + 1]):
            add_to(gap, into[e], total)
            add_to(scaling, into[e], spread)
        total = multiply_add(-variance[a], load(u, a), total - load(base, a))
        store(gap, a, total)
        store(scaling, a, 1.0 / (spread + scaled[a]))
        energy = multiply_add(total * (1.0 / variance[a]), total, energy)
        slope = multiply_add(total, load(step, a), slope)
    store(lanes, 1, energy)
    store(lanes, 2, slope)
    return exchanged
