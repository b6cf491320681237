"""Checks reconciled forecasts for what their method promises."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._errors import counted
from nnmint_dask._review.reading import Block, Share

_ROUNDING = 1e-12  # of a sum, relative to the magnitudes of its terms


@dataclass(frozen=True)
class Breach:
    column: str
    fault: str
    count: int
    first: str

    def __str__(self) -> str:
        forecasts = counted(self.count, "forecast")
        return f"{forecasts} in '{self.column}' {self.fault}, first {self.first}."


def breaches(block: Block, model: int) -> Iterator[Breach]:
    options, column = block.options, block.options.reconciled_columns[model]
    values, fixed = block.reconciled(model), block.fixed()

    def breach(fault: str, is_bad: Flags, wanted: Floats | None = None) -> Iterator[Breach]:
        if count := int(np.count_nonzero(is_bad)):
            at = divmod(int(is_bad.argmax()), is_bad.shape[1])
            first = f"{block.describe_forecast(*at)}: {values[at]:.15g}"
            first += "" if wanted is None else f" instead of {wanted[at]:.15g}"
            yield Breach(column, fault, count, first)

    yield from breach("null or infinite", ~np.isfinite(values))
    # As NaN they fail no further comparison, so each is reported once.
    values[np.isinf(values)] = np.nan
    sums = block.summed_up(values)
    magnitudes = block.summed_up(np.abs(values))
    allowance = _ROUNDING * magnitudes
    if fixed is not None:
        base = block.base(model)
        allowance += fixed * _fixed_allowance(block, base, magnitudes)
        yield from breach("fixed, yet changed", fixed & (values != base), base)
    is_off = np.abs(values - sums) > allowance
    yield from breach("not the sum of the bottom series", is_off, sums)
    if options.chosen_method.is_nonnegative:
        yield from breach("negative", values < 0)
    if options.chosen_method.keeps_bottom:
        base = _base_as_solved(block, model)
        is_moved = np.abs(values - base) > 0
        is_moved[:, : block.n_aggregates] = False
        yield from breach("changed at the bottom, which bottom-up keeps", is_moved, base)


def _base_as_solved(block: Block, model: int) -> Floats:
    base = np.nan_to_num(block.base(model))
    return np.maximum(base, 0.0) if block.options.clip_base else base


def _fixed_allowance(block: Block, base: Floats, magnitudes: Floats) -> Floats:
    """Return how far a fixed aggregate may be from the sum beneath it."""
    # The first release held fixed values to a share of the largest bottom forecast.
    largest = np.nan_to_num(np.abs(base[:, block.n_aggregates :])).max(axis=1, keepdims=True)
    own = np.fmax(np.abs(base), magnitudes)
    return block.options.effective_tolerance * own + _ROUNDING * largest


def sound_blocks(share: Share) -> list[Block]:
    """Return a share's blocks, or raise if a promise is broken.

    A hierarchy whose links have changed has the same ids, and only the sums give it away.
    """
    blocks = share.blocks()
    for block in blocks:
        for model in range(len(share.options.value)):
            if breach := next(breaches(block, model), None):
                raise share.misfit(f"It has {breach}")
    return blocks
