"""Prepares top-down for the arrays that `solve` is given."""

from typing import Any

import numpy as np

from nnmint_dask._api.arrays import by_series
from nnmint_dask._errors import SeriesFault
from nnmint_dask._hierarchy.hierarchy import Hierarchy
from nnmint_dask._options import TopDownOptions
from nnmint_dask._solvers.nesting import series_depths
from nnmint_dask._solvers.top_down import MAX_SUMMAND, SplitSystem, require_history, split_at_depth


def split_system(hierarchy: Hierarchy, settings: TopDownOptions, history: Any) -> SplitSystem:
    structure, first = hierarchy._structure, hierarchy._structure.n_aggregates
    split = split_at_depth(structure, series_depths(structure), settings.depth)
    if settings.needs_history:
        past = by_series("history", history, hierarchy, (2,))[hierarchy._rows[first:]]
        if len(huge := np.flatnonzero((np.abs(past) > MAX_SUMMAND).any(axis=1))):
            what = f"The history is infinite, or beyond {MAX_SUMMAND:g}"
            raise SeriesFault(what, "Use NaN for a gap.", first + huge)
        require_history(np.isfinite(past).sum(axis=1) > 0, first, settings)
        np.nan_to_num(past, copy=False)
        is_summed = settings.proportions == "totals"
        split = split.by_history([past.sum(axis=1, keepdims=True) if is_summed else past])
    return SplitSystem(structure, split)
