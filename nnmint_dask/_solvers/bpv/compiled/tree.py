"""BPV with diagonal W on a tree. One pass over the bottom series exchanges them and sums them."""

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.algorithm import PATIENCE
from nnmint_dask._solvers.bpv.compiled.iterate import CANCELLED, Answer
from nnmint_dask._solvers.bpv.steps.tree import sweep
from nnmint_dask._solvers.system import Goal


@kernel
def pivot_tree(
    parents: Integers,
    variance: Floats,
    base: Floats,
    goal: Goal,
    answer: Answer,
) -> tuple[int, bool]:
    """Run BPV by full exchange from the answer's free set, and fill in the answer.

    Returns the steps taken, and whether the exchanges came to an end.
    """
    (free, bottom, u), (_, max_steps, nonnegative) = answer, goal
    n_aggregates = len(u)
    parent, own_base = parents[n_aggregates:], base[n_aggregates:]
    own_variance = variance[n_aggregates:]
    below, pull = np.zeros((n_aggregates + 1, 2)), np.empty(n_aggregates + 1)
    for i in range(len(free)):
        below[parent[i], 0] += own_base[i] * free[i]
        below[parent[i], 1] += own_variance[i] * free[i]
    steps, exchanged, fewest, patience = 0, 1, len(free) + 1, PATIENCE
    while exchanged and steps < max_steps and patience >= 0:
        sweep(parents, variance, base, below, pull, u)
        steps += 1
        exchanged = 0
        for i in range(len(free)):
            x = own_base[i] - own_variance[i] * pull[parent[i]]
            is_free = (x > CANCELLED * abs(own_base[i])) | (not nonnegative)
            exchanged += is_free != free[i]
            free[i] = is_free
            bottom[i] = x * is_free + 0.0  # no branch to mispredict; adding 0 clears -0.0
            below[parent[i], 0] += own_base[i] * is_free
            below[parent[i], 1] += own_variance[i] * is_free
        patience = PATIENCE if exchanged < fewest else patience - 1
        fewest = min(fewest, exchanged)
    return steps, exchanged == 0
