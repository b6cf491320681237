"""The lower and upper bounds of an output's rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._solvers.bounds import Bounds


class Limits(NamedTuple):
    """Each has 0 or infinity where no bound was given."""

    lower: Floats
    upper: Floats

    @classmethod
    def filled(cls, given: Bounds, shape: tuple[int, ...]) -> "Limits":
        def filled(values: Floats | None, default: float) -> Floats:
            if values is None:
                return np.broadcast_to(default, shape)
            return np.where(np.isnan(values), default, values)

        return cls(filled(given.lower, 0.0), filled(given.upper, np.inf))

    @classmethod
    def of(cls, horizons: OutputHorizons) -> "Limits | None":
        """Return them as horizons × series, or None if the run had neither kind."""
        if not horizons.part.options.limit_columns:
            return None
        given = replace(horizons.columns.bounds, fixed=None)
        return cls.filled(given.map(horizons.take), horizons.rows.shape)

    def are_met_by(self, values: Floats) -> Flags:
        """Return which of the values lie on one of their bounds."""
        return np.asarray((values == self.lower) | (values == self.upper))
