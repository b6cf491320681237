"""What the last steps have shown of how the shards answer a pull, to correct the coarse model with.

A secant is a step, and the fall that it caused in the shards' part of each coupling row. The rows'
own part is known, so a secant stays true when they reach or leave their bounds.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from nnmint_dask._arrays import Floats

_MOST, _MOST_VALUES = 30, 2**22  # at most so many are kept, of so many values in all
_SKEW = 1e-2  # squared; secants of one quadratic have none


class Secants:
    def __init__(self, n_rows: int) -> None:
        count = int(np.clip(_MOST_VALUES // (n_rows + 1), 3, _MOST))
        self.newest_first = deque[tuple[Floats, Floats]](maxlen=count)

    def solve(self, model: Callable[[Floats], Floats], own: Floats, residual: Floats) -> Floats:
        """Return the step that removes `residual`: by the secants, and by `model` for the rest.

        `own` has the rows' variances. A secant that disagrees with newer ones is forgotten, since
        series in the shards must have changed sides.
        """
        steps, falls = np.empty((2, len(self.newest_first), len(residual)))
        count = 0
        for _ in range(len(self.newest_first)):
            step, fall = secant = self.newest_first.popleft()
            fall = fall + own * step
            for _ in range(2):  # once leaves too much rounding to make them conjugate
                shares = falls[:count] @ step
                step, fall = step - shares @ steps[:count], fall - shares @ falls[:count]
            curvature = step @ fall
            if curvature > 0 and np.square(steps[:count] @ fall).sum() <= _SKEW * curvature:
                steps[count], falls[count] = step / curvature**0.5, fall / curvature**0.5
                self.newest_first.append(secant)
                count += 1
        steps, falls = steps[:count], falls[:count]
        shares = steps @ residual
        rest = model(residual - shares @ falls)
        return rest + (shares - falls @ rest) @ steps
