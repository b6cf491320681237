"""Turns base draws into coherent ones whose mean is the point forecast, at every level.

Solving each draw with the bound at zero lifts those of slow sellers, and the lifts add up. So draws
are solved without it, and each bottom series' are then moved above zero with their mean at the
point forecast and their variance unchanged.
"""

from dataclasses import replace

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._draws.draws import Draws
from nnmint_dask._jit import kernel
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.blocks import BlockSolver
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.bpv.block.products import add_up
from nnmint_dask._solvers.system import System
from nnmint_dask._weights.covariance import Covariance


def match_point(
    draws: Draws, point: Floats, system: System, options: SolverOptions, bounds: Bounds
) -> list[tuple[float, int]]:
    """Reconcile the draws in place. Returns the worst optimality and most iterations of each solve.

    `bounds` are draws × series, and the same in every draw.
    """
    method, first, solves = options.chosen_method, system.n_aggregates, [(0.0, 0)]
    if system.covariance.factor is not None:  # correlations are in the draws' order already
        system = system.with_covariance(Covariance(system.covariance.diagonal()))
    options = replace(SolverOptions.take(vars(options)), clip_base=False)
    is_absent = np.isnan(draws.blocks[0, :, 0])
    if "fixed" in method.uses:
        linear = replace(options, method="unconstrained")
        solver = BlockSolver(system, linear, draws.blocks[0], Bounds(bounds.fixed))
        solves += draws.each_block(solver.reconcile)

    floor = np.full(len(point), 0.0 if method.is_nonnegative or method.keeps_bottom else -np.inf)
    if bounds.lower is not None:
        np.fmin(floor, bounds.lower[0], out=floor)

    def match(series: slice) -> None:
        chunk = draws.take(series)
        _match(chunk, np.sort(chunk, axis=1), point[series], floor[series])
        draws.put(series, chunk)

    draws.each_chunk(match, first)
    draws.each_block(lambda block, _: add_up(system.graph, block))
    if not bounds[0].is_plain:
        solver = BlockSolver(system, options, draws.blocks[0], bounds)
        solves += _within_bounds(draws, point, solver, bounds[0], is_absent)
    return solves


def _within_bounds(
    draws: Draws, point: Floats, solver: BlockSolver, bounds: Bounds, is_absent: Flags
) -> list[tuple[float, int]]:
    """Solve the draws that break a bound or a fixed row within them."""
    fixed = np.zeros(len(point), bool) if bounds.fixed is None else bounds.fixed
    lower, upper = (
        np.where(fixed, point, np.nan if given is None else given)
        for given in (bounds.lower, bounds.upper)
    )
    # A sum's default bound at zero can be broken only where its parts may be negative.
    if (lower < 0).any():
        lower = np.nan_to_num(lower, neginf=-np.inf)
    rows = np.flatnonzero(~(np.isnan(lower) & np.isnan(upper)))

    def solve(block: Floats, numbers: range) -> tuple[float, int]:
        values = block[rows, : len(numbers)]
        is_broken = (values < lower[rows, None]) | (values > upper[rows, None])
        if not len(lanes := np.flatnonzero(is_broken.any(axis=0))):
            return 0.0, 0
        block[np.ix_(is_absent, lanes)] = np.nan
        block[np.ix_(fixed, lanes)] = point[fixed, None]
        optimality, iterations = solver.one_by_one(block, lanes, numbers.start)
        return float(optimality.max()), iterations

    return draws.each_block(solve)


@kernel
def _match(draws: Floats, ascending: Floats, point: Floats, floor: Floats) -> None:
    """Turn each row x into floor + c · max(x − t, 0), with the mean `point` and x's variance."""
    count = draws.shape[1]
    for i in range(len(draws)):
        row, own, room = draws[i], ascending[i], point[i] - floor[i]
        mean, variance = own.mean(), own.var()
        if room == 0 or own[0] == own[-1]:
            row[:] = point[i]
        elif room < 0 or mean - own[0] <= room:  # a plain shift stays above the floor, if any can
            for k in range(count):
                row[k] = max(point[i] + (row[k] - mean), floor[i] if room > 0 else -np.inf)
        else:
            threshold, total = _threshold(own, 1 + variance / room / room), 0.0
            for k in range(count):
                row[k] = max(row[k] - threshold, 0.0)
                total += row[k]
            for k in range(count):
                row[k] = floor[i] + room * (row[k] * count / total)


@kernel
def _threshold(ascending: Floats, spread: float) -> float:
    """Return the t at which the mean square of max(x − t, 0) is `spread` times its squared mean.

    Where none gives that much, t leaves only the largest draw.
    """
    count, mean, squares = len(ascending), 0.0, 0.0
    for k in range(1, count):  # the k largest stay positive
        value, below = ascending[count - k], ascending[count - k - 1]
        change = value - mean
        mean += change / k
        squares += change * (value - mean)
        excess = spread * k / count - 1
        if below < value and excess > 0 and (mean - below) ** 2 * excess >= squares / k:
            return mean - np.sqrt(squares / k / excess) if squares > 0 else below
    return ascending[0]
