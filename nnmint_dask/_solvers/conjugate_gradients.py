"""Preconditioned conjugate gradients, for operators that call BLAS or SuperLU."""

from collections.abc import Callable

import numpy as np

from nnmint_dask._arrays import Floats

ROUNDING = 1e-16  # the relative accuracy beyond which a solve gains nothing


def conjugate_gradients(
    multiply: Callable[[Floats], Floats],
    precondition: Callable[[Floats], tuple[Floats, Floats | float]],
    right: Floats,
    *,
    accuracy: float,
    budget: int,
    is_small: Callable[[Floats], bool] = lambda _: False,
) -> tuple[Floats, int]:
    """Solve (A + L) x = `right`, and return x with the number of products used.

    It stops at a relative `accuracy`, after `budget` products, or once the residual `is_small`.
    `multiply` applies A alone. `precondition` returns its result z together with L z, which
    Woodbury's identity gives at no cost, or with 0 where there is no L.
    """
    solution, residual = np.zeros(len(right)), right.copy()
    direction, low_rank_image = precondition(right)
    energy = residual @ direction
    enough, used = energy * max(accuracy, ROUNDING) ** 2, 0
    while used < budget and energy > enough:
        image = multiply(direction) + low_rank_image
        used += 1
        curvature = direction @ image
        if not curvature > 0:
            break
        solution += energy / curvature * direction
        residual -= energy / curvature * image
        if is_small(residual):
            break
        smoothed, taken = precondition(residual)
        previous, energy = energy, residual @ smoothed
        direction = smoothed + energy / previous * direction
        low_rank_image = taken + energy / previous * low_rank_image
    return solution, used
