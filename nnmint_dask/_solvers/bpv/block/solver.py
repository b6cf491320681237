"""Solves and certifies a block."""

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bpv.block.certificate import BlockCertificate, sizes
from nnmint_dask._solvers.bpv.block.lanes import LANES
from nnmint_dask._solvers.bpv.block.low_rank import Shifted, inverse_hessian, solve_low_rank
from nnmint_dask._solvers.bpv.block.pivot import Pivoting
from nnmint_dask._solvers.bpv.rounds import share_of_allowance
from nnmint_dask._solvers.bpv.steps.grid import suits_a_grid
from nnmint_dask._solvers.problem import EXTREME
from nnmint_dask._solvers.system import System
from nnmint_dask._weights.block_factor import BlockFactor

_MAX_STEPS = 25
_VARIANCE_RANGE = 1e24  # that the steps' float32 can hold


class SideBySide:
    """For the blocks of one problem, of which `example` is one. Threads may share it."""

    def __init__(self, system: System, options: SolverOptions, example: Floats) -> None:
        self._system, self._options, self._inverse = system, options, None
        self._nonnegative = options.chosen_method.is_nonnegative
        with np.errstate(all="ignore"):
            if system.covariance.factor is not None and (self._targets(example)[1] < np.inf).any():
                self._inverse = inverse_hessian(Shifted(system, self._nonnegative), example)

    def reconcile(self, block: Floats) -> tuple[Floats, int]:
        """Return each lane's optimality, and the steps. Only lanes within the tolerance change."""
        with np.errstate(all="ignore"):  # a lane that goes astray fails its certificate
            small, targets = self._targets(block)
            is_prepared = self._system.covariance.factor is None or self._inverse is not None
            if not (is_prepared and (targets < np.inf).any()):
                return np.full(LANES, np.inf), 0
            u, z, space, steps = self._solve(block, targets)
            floor = 0.0 if self._nonnegative else -np.inf
            certificate = BlockCertificate(self._system, block, u, z, space, floor)
            optimality = certificate.errors / small
        certificate.write(block, optimality <= self._options.effective_tolerance)
        return optimality, steps

    def _solve(self, block: Floats, targets: Floats) -> tuple[Floats, Floats, Floats, int]:
        """Return u, z, space that the certificate may use for ŷ − Uz, and the steps."""
        system, limit = self._system, self._options.effective_max_iterations
        if self._inverse is not None:
            problem = Shifted(system, self._nonnegative)
            z, rounds = solve_low_rank(problem, block, self._inverse, targets, limit)
            return problem.pivoting.u, z, problem.base, rounds
        pivoting = Pivoting(system, self._nonnegative)
        pivoting.reduce(block, 0.0, targets, min(limit, _MAX_STEPS))
        return pivoting.u, block[:0], block[:0], pivoting.steps

    def _targets(self, block: Floats) -> tuple[Floats, Floats]:
        """Return τ, and the residual to aim for: infinite where float64 cannot certify a lane."""
        small, least = sizes(self._system, block)
        allowed = self._options.effective_tolerance * small
        targets = np.maximum(allowed * share_of_allowance(len(block)), least)
        return small, np.where(allowed > 3 * least, targets, np.inf)


def side_by_side(system: System, options: SolverOptions, example: Floats) -> SideBySide | None:
    """Return None for a system that is better solved draw by draw."""
    if system.n_aggregates == 0 or (system.structure.is_tree and system.covariance.factor is None):
        return None  # a tree's steps are exact, and take two sweeps
    if suits_a_grid(system.structure) or isinstance(system.covariance.factor, BlockFactor):
        return None
    low, high = system.variance.min(), system.variance.max()
    if not max(high / _VARIANCE_RANGE, 1 / EXTREME) < low <= high < EXTREME:
        return None
    return SideBySide(system, options, example)
