"""Checks the lists of kept draws. A file's may not fit in memory, so it is read several times."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import InputError
from nnmint_dask._io.parquet.fragments import ParquetFragment
from nnmint_dask._plan.packing import largest
from nnmint_dask._review.guarantees import unlike_their_draws
from nnmint_dask._review.planning import ReviewPlan
from nnmint_dask._review.reading import OutputHorizons, OutputPart
from nnmint_dask._review.violations import ROUNDING, Checked, Violation, incoherent
from nnmint_dask._tables.columns import is_number, numbers_of, require_columns

_WINDOW_VALUES = 2**25  # the draws that one reading keeps
_STEP_VALUES = 2**19  # that are decoded, or checked, at once
_BYTES_PER_STEP_VALUE = 100
_MEAN_ROUNDING = 1e-9  # relative to the largest draw


def require_lists(plan: ReviewPlan) -> None:
    schema, root = plan.dataset.schema, plan.finished.root
    for column in filter(None, map(plan.options.draws_column, plan.options.value)):
        require_columns(schema, [column], "kept draws", root)
        kind = schema.field(column).type
        is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind)
        if not (is_list and is_number(kind.value_type)):
            raise InputError(
                f"The column '{column}' in {root} holds {kind}. It must hold lists of numbers."
            )


def memory_for_draws(part: OutputPart) -> int:
    if not part.options.draws_column(part.options.value[0]):
        return 0
    values = part.rows * _window_width(part)
    return 8 * values + _BYTES_PER_STEP_VALUE * min(values, _STEP_VALUES)


def _window_width(part: OutputPart) -> int:
    return min(max(_WINDOW_VALUES // part.rows, 1), part.options.draws)


def draw_violations(
    part: OutputPart, all_horizons: list[OutputHorizons], model: int, tolerance: float
) -> Iterator[Violation]:
    """Yield the faults of one value column's kept draws, if it has any."""
    if not (column := part.options.draws_column(part.options.value[model])):
        return
    window = np.empty((_window_width(part), part.rows))
    lists = _Lists.empty(part)
    _read_window(part, column, 0, window, lists)
    for horizons in all_horizons:
        yield from lists.violations(horizons, model, column)
    for first in range(0, int(lists.lengths.max()), len(window)):
        if first:
            _read_window(part, column, first, window)
        for horizons in all_horizons:
            lengths, bounds = horizons.take(lists.lengths, 0), horizons.bounds()
            end = min(first + len(window), int(lengths.max()))
            for start in range(first, end, step := max(_STEP_VALUES // lengths.size, 1)):
                draws = np.arange(start, min(start + step, end))
                values = horizons.take(window[draws[0] - first : draws[-1] - first + 1])
                is_there = draws[:, None, None] < lengths
                describe = partial(_describe_draw, horizons, start)
                checked = Checked(column, values, describe, horizons.has_row, "draw")
                yield from checked.not_finite(is_there)
                yield from incoherent(checked, horizons, model, tolerance, is_there)
                yield from checked.out_of_bounds(bounds, part.options)


def _describe_draw(horizons: OutputHorizons, first: int, draw: int, *place: int) -> str:
    return f"{horizons.describe_forecast(*place)}, at index {first + draw}"


@dataclass(frozen=True)
class _Lists:
    """What takes all of a row's draws to tell. The last axis is the part's rows."""

    probabilities: tuple[float, ...]
    lengths: Integers
    quantiles: Floats
    means: Floats
    extremes: Floats  # the least draw, and the greatest

    @classmethod
    def empty(cls, part: OutputPart) -> "_Lists":
        probabilities, rows = part.options.quantiles, part.rows
        quantiles = np.full((len(probabilities), rows), np.nan)
        return cls(
            probabilities, np.zeros(rows, np.int64), quantiles, np.zeros(rows), np.zeros((2, rows))
        )

    def record(self, rows: Integers, draws: Floats) -> None:
        self.lengths[rows] = draws.shape[1]
        self.extremes[:, rows] = draws.min(axis=1), draws.max(axis=1)
        with np.errstate(invalid="ignore"):  # infinite draws are reported as such
            self.means[rows] = draws.mean(axis=1)
            if self.probabilities:
                self.quantiles[:, rows] = np.quantile(draws, self.probabilities, axis=1)

    def violations(self, horizons: OutputHorizons, model: int, column: str) -> Iterator[Violation]:
        lengths = horizons.take(self.lengths, 0).astype(float)
        by_problem = largest(
            horizons.problems, lengths.max(axis=1).astype(int), horizons.problems.max() + 1
        )
        longest = by_problem[horizons.problems, None].astype(float)
        checked = Checked.of(horizons, column, lengths, "list")
        yield from checked.violation("without draws", lengths == 0)
        is_short = (lengths > 0) & (lengths < longest)
        yield from checked.violation("with too few draws", is_short, longest)
        extremes, options = horizons.take(self.extremes), horizons.part.options
        sizes = np.abs(extremes).max(axis=0)
        yield from unlike_their_draws(horizons, model, horizons.take(self.quantiles), sizes)
        if options.match_point:
            point, means = horizons.plan(model), horizons.take(self.means)
            slack = _MEAN_ROUNDING * sizes + ROUNDING * np.fmax.reduce(np.abs(point), axis=None)
            # The draws follow an overridden sum's parts, which meet it to the tolerance.
            slack += options.effective_tolerance * np.abs(point) * horizons.is_overridden
            is_off = (np.abs(means - point) > slack) & ~_is_held(horizons, *extremes)
            checked = Checked.of(horizons, column, means, "mean")
            fault = "not the plan" if options.makes_plan else "not the reconciled forecast"
            yield from checked.violation(fault, is_off, point)


def _is_held(horizons: OutputHorizons, least: Floats, greatest: Floats) -> Flags:
    """Mark the horizons of problems in which a fixed row or a bound may have moved a draw."""
    fixed, tolerance = horizons.fixed(), horizons.part.options.draw_tolerance
    is_held = np.zeros(least.shape, bool) if fixed is None else fixed
    if bounds := horizons.bounds():
        is_held |= greatest + tolerance * np.abs(greatest) >= bounds.upper
        is_held |= (least - tolerance * np.abs(least) <= bounds.lower) & (bounds.lower > 0)
        is_held |= bounds.lower < 0  # the sums above it are still held at zero
    return horizons.in_problems_with(is_held)


def _read_window(
    part: OutputPart, column: str, first: int, window: Floats, lists: _Lists | None = None
) -> None:
    """Fill `window` (draws × rows) from the draw `first` on, with NaN past a list's end."""
    window.fill(np.nan)
    for rows, draws in _equal_lists(part, column):
        kept = draws[:, first : first + len(window)]
        window[: kept.shape[1], rows] = kept.T
        if lists:
            lists.record(rows, draws)


def _equal_lists(part: OutputPart, column: str) -> Iterator[tuple[Integers, Floats]]:
    """Yield a few of the part's rows whose lists are equally long, and their rows × draws."""
    done, step = 0, max(_STEP_VALUES // part.options.draws, 1)
    for fragment in part.fragments:
        assert isinstance(fragment, ParquetFragment)
        # Page by page, since a row group's draws may take gigabytes.
        with fragment.open((), only_start=True) as file:
            for batch in file.iter_batches(step, fragment.row_groups, [column], use_threads=False):
                lengths = batch[column].value_lengths().fill_null(0).to_numpy()
                for length in np.unique(lengths[lengths > 0]).tolist():
                    rows = np.flatnonzero(lengths == length)
                    own = batch[column] if len(rows) == len(lengths) else batch[column].take(rows)
                    values = numbers_of(pa.chunked_array([own.flatten()]))
                    yield done + rows, values.reshape(len(rows), length)
                done += len(lengths)
        fragment.file.require_unchanged()
