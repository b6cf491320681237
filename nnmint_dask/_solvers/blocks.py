"""Reconciles blocks of draws: side by side where the solver can, and the rest one by one."""

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._errors import SeriesFault
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.methods import reconcile_horizons
from nnmint_dask._solvers.system import System


class BlockSolver:
    """For the blocks (series × lanes) of one problem. Threads may share one.

    `fixed` is draws × series, and `example` is a typical block.
    """

    def __init__(
        self, system: System, options: SolverOptions, example: Floats, fixed: Flags | None
    ) -> None:
        self._system, self._options = system, options
        self._fixed = fixed if fixed is not None and fixed.any() else None

    def reconcile(self, block: Floats, draws: range) -> tuple[float, int]:
        """Reconcile a block in place, and return its worst optimality and most iterations.

        Its first lanes are the `draws`. A `SeriesFault` has the draw as its horizon.
        """
        optimality, iterations = 0.0, 0
        for lane, draw in enumerate(draws):
            fixed = None if self._fixed is None else self._fixed[draw : draw + 1]
            try:
                solved = reconcile_horizons(
                    self._system, np.array(block[None, :, lane]), self._options, fixed
                )
            except SeriesFault as fault:
                fault.horizon = draw
                raise
            block[:, lane] = solved.forecasts[0]
            optimality = max(optimality, float(solved.optimality[0]))
            iterations = max(iterations, int(solved.iterations[0]))
        return optimality, iterations
