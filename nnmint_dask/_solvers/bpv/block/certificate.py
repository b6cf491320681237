"""The certificate of `_solvers/certificate.py` for a block, in float64.

It takes only u and z from the solver, and makes the answer p of them. In place of more digits it
counts its own rounding as a further change in the base forecasts, so its E is as valid, but is
never below about 5e-16 of their norm. A draw that needs less is solved on its own.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph, spread_down
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.block.lanes import (
    LANES,
    Bits,
    aligned,
    like,
    load,
    magnitude,
    multiply_add,
    store,
    where,
)
from nnmint_dask._solvers.bpv.block.products import (
    SUMMED_AT_ONCE,
    add_compensated,
    complete_sums,
    factor_residual,
    pull_on,
    shift,
    with_wholes,
)
from nnmint_dask._solvers.problem import EXTREME
from nnmint_dask._solvers.system import System

_UNIT = 2.0**-53  # the relative error of one operation
_OPERATIONS = SUMMED_AT_ONCE + 8.0  # at most, on one term of Uᵀμ
# A value below both of these, in the user's units and beside the largest, does not count towards τ.
# Models give dying items forecasts such as 1e-12, and no draw needs six digits of those.
_NEGLIGIBLE, _NEGLIGIBLE_SHARE = 1e-3, 1e-6


class _Multipliers(NamedTuple):
    u: Floats
    above: Floats  # each aggregate's plus those above it
    slip: Floats  # bounds the rounding error of `above`, and of what is made of it, in `_UNIT`s


class BlockCertificate:
    """`errors` is each lane's E. `shifted` is space for ŷ − Uz, where there is a U.

    `floor` is the bottom series' bound: 0, or -inf.
    """

    def __init__(
        self,
        system: System,
        base: Floats,
        u: Floats,
        z: Floats,
        shifted: Floats,
        floor: float,
    ) -> None:
        self._floor = floor
        graph, variance, factor = system.graph, system.variance, system.covariance.factor
        self._system, self._shifted, rows = system, base, system.n_aggregates + 1
        self._multipliers = multipliers = _Multipliers(u, aligned(rows), aligned(rows))
        with_wholes(graph, u, multipliers.above)
        ones = np.ones(system.n_aggregates)
        ancestors = system.shared("ancestors", lambda: float(spread_down(graph, ones).max()))
        with_wholes(graph, (ancestors + 3) * np.abs(u), multipliers.slip)
        row_norms = system.shared("row norms", lambda: _row_norms(factor))
        if factor is not None:
            self._shifted = shifted
            shift(base, factor, z, shifted)

        self._sums, lost, free = aligned(rows), aligned(rows), np.empty(len(base) - rows + 1, Bits)
        self._sums[:] = lost[:] = 0.0
        residual, rounding, factor_rounding = _measure(
            graph, variance, row_norms, self._shifted, multipliers, floor, (self._sums, lost, free)
        )
        self.errors = np.sqrt(residual) + _UNIT * np.sqrt(rounding)
        if factor is not None:
            state = z, u, multipliers.above
            left = factor_residual(graph, variance, factor, shifted, state, free)
            leverage = system.shared("total leverage", lambda: float(system.leverage.sum()))
            shift_rounding = (len(z) + 4) * np.sqrt(leverage) * np.linalg.norm(z, axis=0)
            self.errors += np.linalg.norm(left, axis=0) + _UNIT * (factor_rounding + shift_rounding)

    def write(self, block: Floats, accepted: Flags) -> None:
        """Put the answer Sp in these lanes of the block."""
        bits, system = Bits(accepted @ (1 << np.arange(LANES))), self._system
        answer = self._shifted, self._multipliers.above, self._sums, self._floor
        _write(system.graph, system.variance, *answer, bits, block)


def sizes(system: System, base: Floats) -> tuple[Floats, Floats]:
    """Return each lane's τ, NaN beyond the range of floats, and about the E of rounding alone."""
    largest, small, norm = _sizes(base, system.deviation)
    is_ordinary = (largest < EXTREME) & (largest > 1 / EXTREME) & np.isfinite(norm)
    return np.where(is_ordinary, small, np.nan), 6 * _UNIT * np.sqrt(norm)


def _row_norms(factor: Floats | None) -> Floats:
    return np.empty(0) if factor is None else np.sqrt(np.einsum("it,it->i", factor, factor))


@kernel
def _sizes(base: Floats, deviation: Floats) -> Floats:
    """Return rows of the largest |ŷ|, of τ as `small_size` has it, and of Σ ŷ² / W_ii."""
    largest = count = inverses = norm = like(base, 0.0)
    for i in range(len(base)):
        value = magnitude(load(base, i))
        largest = where(value > largest, value, largest)
    share = _NEGLIGIBLE_SHARE * largest
    dust = where(share > _NEGLIGIBLE, _NEGLIGIBLE, share)
    for i in range(len(base)):
        value = magnitude(load(base, i))
        counts, relative = value > dust, value * (1.0 / deviation[i])
        count = where(counts, count + 1.0, count)
        inverses += where(counts, 1.0 / relative, 0.0)
        norm = multiply_add(relative, relative, norm)
    out = np.empty((3, LANES))
    store(out, 0, largest)
    store(out, 1, count / inverses)
    store(out, 2, norm)
    return out


@kernel
def _measure(
    graph: SumGraph,
    variance: Floats,
    row_norms: Floats,
    shifted: Floats,
    multipliers: _Multipliers,
    floor: float,
    out: tuple[Floats, Floats, Integers],
) -> Floats:
    """Put Cp and the free sets in `out`, and return three rows.

    The first is ‖D^-½ r_a‖². The others bound rounding errors, in `_UNIT`s: that squared norm of
    those in x and r_a, and the norm of those in Uᵀμ.
    """
    (u, above, slip), (sums, lost, free), n_aggregates = multipliers, out, graph.n_aggregates
    residual = rounding = factor_rounding = like(u, 0.0)
    for i in range(n_aggregates, len(shifted)):
        y, pull, precision = load(shifted, i), pull_on(graph, above, i), 1.0 / variance[i]
        x = y - variance[i] * pull
        free[i - n_aggregates] = bits = x > floor
        for e in range(graph.start[i], graph.start[i + 1]):
            add_compensated(sums, lost, graph.into[e], where(bits, x, 0.0))
        own_slip = pull_on(graph, slip, i)
        error = 3.0 * magnitude(y) + variance[i] * own_slip
        rounding += error * precision * error
        if len(row_norms):
            mu = magnitude(where(bits, pull, y * precision))
            factor_rounding += row_norms[i] * (own_slip + _OPERATIONS * mu)
    complete_sums(graph, sums, lost)
    for a in range(n_aggregates):
        y, moved, precision = load(shifted, a), variance[a] * load(u, a), 1.0 / variance[a]
        r = load(sums, a) - y - moved
        error = 5.0 * (magnitude(load(sums, a)) + magnitude(y) + magnitude(moved))
        residual += r * precision * r
        rounding += error * precision * error
        if len(row_norms):
            factor_rounding += row_norms[a] * _OPERATIONS * magnitude(load(u, a))
    measured = np.empty((3, LANES))
    store(measured, 0, residual)
    store(measured, 1, rounding)
    store(measured, 2, factor_rounding)
    return measured


@kernel
def _write(
    graph: SumGraph,
    variance: Floats,
    shifted: Floats,
    above: Floats,
    sums: Floats,
    floor: float,
    accepted: Bits,
    block: Floats,
) -> None:
    for i in range(graph.n_aggregates, len(block)):
        x = load(shifted, i) - variance[i] * pull_on(graph, above, i)
        store(block, i, where(accepted, where(x > floor, x, 0.0), load(block, i)))
    for a in range(graph.n_aggregates):
        store(block, a, where(accepted, load(sums, a), load(block, a)))
