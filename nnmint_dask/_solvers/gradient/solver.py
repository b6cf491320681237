"""The solvers `pcg` and `sgp`: where they start, and what follows their last iteration."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bpv.refine import bpv
from nnmint_dask._solvers.certificate import Candidate, Certificate, certify
from nnmint_dask._solvers.gradient.objective import Objective, Stopping
from nnmint_dask._solvers.gradient.pcg import projected_conjugate_gradients
from nnmint_dask._solvers.gradient.sgp import scaled_gradient_projection
from nnmint_dask._solvers.problem import RightHandSide


def pcg(problem: RightHandSide, options: SolverOptions) -> tuple[Certificate, int]:
    return _descend(projected_conjugate_gradients, problem, options)


def sgp(problem: RightHandSide, options: SolverOptions) -> tuple[Certificate, int]:
    return _descend(scaled_gradient_projection, problem, options)


def _descend(
    algorithm: Callable[[Objective, Floats, Stopping], Candidate],
    problem: RightHandSide,
    options: SolverOptions,
) -> tuple[Certificate, int]:
    """Where the algorithm comes near but cannot resolve the smallest series, BPV finishes."""
    tolerance = options.effective_tolerance
    start = problem.base
    if options.start == "unconstrained":
        start = bpv(replace(problem, nonnegative=False), SolverOptions())[0].forecasts
    start = np.maximum(start[problem.system.n_aggregates :], 0.0)
    stopping = Stopping(problem, tolerance, options.effective_max_iterations)
    candidate = algorithm(Objective(problem.system, problem.base), start, stopping)
    certificate = certify(problem, candidate, primal=True)
    if certificate.optimality <= tolerance or not stopping.is_near:
        return certificate, candidate.iterations
    first = candidate._replace(iterations=0)
    certificate, steps = bpv(problem, SolverOptions(tolerance=tolerance), first)
    return certificate, candidate.iterations + steps
