"""Finds the columns that may hold bounds, and bounds that plainly cannot be met."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from nnmint_dask._errors import counted
from nnmint_dask._hierarchy.graph import sum_up
from nnmint_dask._inspection.findings import Fault
from nnmint_dask._inspection.guesses import holds_numbers, listed
from nnmint_dask._io.source import Dataset
from nnmint_dask._options import TableOptions
from nnmint_dask._spelling import flag
from nnmint_dask._tables.axes import describe_row
from nnmint_dask._tables.columns import bounds_of, is_number
from nnmint_dask._tables.match import Horizons, ProblemTable

_OF_WHAT = r"([_ ]?(bound|limit|order|qty|quantity|units|stock|supply))?"
_NAMES = {
    "lower": re.compile(rf"(lower|min|minimum){_OF_WHAT}|lb", re.I),
    "upper": re.compile(rf"(upper|max|maximum){_OF_WHAT}|ub|cap|limit|(.*[_ ])?capacity", re.I),
}
_REMEDIES = {
    "a lower bound above the upper": "Change one of the two.",
    "a negative upper bound": "Give a lower bound below it, since null is 0.",
    "bounds that no number meets": "Give a finite bound, or null.",
}


def likely_bounds(head: pa.Table, taken: Collection[str], is_csv: bool) -> dict[str, list[str]]:
    """Return the columns that are named as bounds, by option. Most rows may have none."""

    def may_hold_numbers(name: str) -> bool:
        return head[name].null_count == len(head) or holds_numbers(head[name], is_csv)

    free = [name for name in head.column_names if name not in taken]
    return {
        option: [name for name in free if usual.fullmatch(name.strip()) and may_hold_numbers(name)]
        for option, usual in _NAMES.items()
    }


def doubts_about(option: str, columns: Sequence[str]) -> Iterator[str]:
    """A bound changes the result, and 'upper' may as well end an interval. So none is guessed."""
    if columns:
        yield (
            f"{listed(list(columns))} may hold {option} bounds, but the command sets none. "
            f"If the forecasts must keep them, pass {flag(option)}."
        )


def bound_faults(dataset: Dataset, options: TableOptions) -> list[Fault]:
    """Look at each row by itself."""
    if not _has_bounds(dataset.schema, options):
        return []
    counts, firsts = Counter[str](), dict[str, str]()
    for batch in dataset.batches([*options.axes.row, *set(options.bound_columns.values())]):
        lower, upper = bounds_of(batch, options).filled((len(batch),))
        is_infinite = (lower == np.inf) | (upper == -np.inf)
        is_crossed = (lower > upper) & ~is_infinite
        masks = is_crossed & (lower != 0), is_crossed & (lower == 0), is_infinite
        for what, rows in zip(_REMEDIES, map(np.flatnonzero, masks), strict=True):
            for row in rows[:1].tolist():
                counts[what] += len(rows)
                own = f"from {lower[row]:.15g} to {upper[row]:.15g}"
                firsts.setdefault(what, f"{describe_row(batch, row, options.axes)} ({own})")
    rows_have = {what: counted(count, "row has", "rows have") for what, count in counts.items()}
    return [Fault(f"{n} {w}, first {firsts[w]}. {_REMEDIES[w]}") for w, n in rows_have.items()]


def sum_faults(split: ProblemTable, found: Iterable[Horizons]) -> list[Fault]:
    """Compare each aggregate with its bottom series. Only a run finds every conflict."""
    table, options = split.table, split.options
    if not _has_bounds(table.schema, options):
        return []
    given, count, first = bounds_of(table, options), 0, ""
    for horizons in found:
        graph, n = horizons.structure.graph, horizons.structure.n_aggregates
        for rows in horizons.rows:
            lower, upper = horizons.take_bounds(given, rows).filled(rows.shape)
            if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
                continue  # `bound_faults` names these
            for own, bottom, sign, side, limit in (
                (upper[:n], lower[n:], 1, "at most", "at least"),
                (lower[:n], upper[n:], -1, "at least", "at most"),
            ):
                sums = sum_up(graph, np.array(bottom))
                with np.errstate(invalid="ignore"):  # where both are infinite
                    gaps = sign * (sums - own)
                beyond = np.flatnonzero(gaps > options.effective_tolerance * np.abs(own))
                count += len(beyond)
                if len(beyond) and not first:
                    k = int(beyond[0])
                    first = (
                        f"{describe_row(table, rows[k], options.axes)}: {side} {own[k]:.15g}, but "
                        f"they sum to {limit} {sums[k]:.15g}, a gap of {gaps[k]:.6g}"
                    )
    what = f"{counted(count, 'bound')} of sums cannot be met within the bottom series' bounds"
    return [Fault(f"{what}, first {first}. Loosen one of them.")] if count else []


def _has_bounds(schema: pa.Schema, options: TableOptions) -> bool:
    """A column of anything but numbers has its own fault."""
    columns = options.bound_columns.values()
    return bool(columns) and all(is_number(schema.field(name).type) for name in columns)
