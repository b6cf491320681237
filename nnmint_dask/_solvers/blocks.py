"""Reconciles blocks of draws: side by side where the solver can, and the rest one by one."""

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._errors import SeriesFault
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.bpv.block.lanes import LANES, aligned
from nnmint_dask._solvers.bpv.block.products import add_up
from nnmint_dask._solvers.methods import reconcile_horizons
from nnmint_dask._solvers.system import System

_COPIED_VALUES = 2**22  # of the draws that are taken out of a block at a time


class BlockSolver:
    """For the blocks (series × lanes) of one problem. Threads may share one.

    `bounds` are draws × series, and `example` is a typical block.
    """

    def __init__(
        self, system: System, options: SolverOptions, example: Floats, bounds: Bounds
    ) -> None:
        self._system, self._options = system, options
        self._bounds = bounds
        self._absent = np.isnan(example[: system.n_aggregates, 0])  # aggregates without a forecast
        self._side_by_side, prepare = None, options.chosen_solver.side_by_side
        if prepare and options.chosen_method.is_optimum and bounds.is_plain:
            reduced = system.without(self._absent)
            self._side_by_side = prepare(reduced, options, self._present_rows(example))

    def reconcile(self, block: Floats, draws: range) -> tuple[float, int]:
        """Reconcile a block in place, and return its worst optimality and most iterations.

        Its first lanes are the `draws`. A `SeriesFault` has the draw as its horizon.
        """
        optimality, iterations = self._together(block)
        optimality = optimality[: len(draws)]
        if len(left := np.flatnonzero(~(optimality <= self._options.effective_tolerance))):
            optimality[left], most = self.one_by_one(block, left, draws.start)
            iterations = most if len(left) == len(draws) else max(iterations, most)
        return float(optimality.max()), iterations

    def _together(self, block: Floats) -> tuple[Floats, int]:
        absent = self._absent
        if self._side_by_side is None or not np.isnan(block[: len(absent)][absent]).all():
            return np.full(LANES, np.inf), 0
        if self._options.clip_base:
            np.maximum(block, 0.0, out=block, where=block > -np.inf)
        present = self._present_rows(block)
        optimality, iterations = self._side_by_side.reconcile(present)
        if present is not block:
            n_aggregates, solved = len(absent), optimality <= self._options.effective_tolerance
            block[n_aggregates:], given = present[(~absent).sum() :], block[:n_aggregates, ~solved]
            add_up(self._system.graph, block)
            block[:n_aggregates, ~solved] = given
        return optimality, iterations

    def _present_rows(self, block: Floats) -> Floats:
        if not self._absent.any():
            return block
        kept = np.append(~self._absent, np.ones(self._system.structure.n_bottom, bool))
        return np.compress(kept, block, axis=0, out=aligned(int(kept.sum())))

    def one_by_one(self, block: Floats, lanes: Integers, first: int) -> tuple[Floats, int]:
        """Reconcile these lanes of the block that starts with the draw `first`."""
        optimality, iterations, step = [], 0, max(_COPIED_VALUES // len(block), 1)
        for some in np.split(lanes, range(step, len(lanes), step)):
            bases, bounds = np.ascontiguousarray(block.T[some]), self._bounds[first + some]
            try:
                solved = reconcile_horizons(
                    self._system, bases, self._options, bounds, is_weighted=True
                )
            except SeriesFault as fault:
                fault.horizon = first + int(some[fault.horizon])
                raise
            block[:, some] = solved.forecasts.T
            optimality.append(solved.optimality)
            iterations = max(iterations, int(solved.iterations.max()))
        return np.concatenate(optimality), iterations
