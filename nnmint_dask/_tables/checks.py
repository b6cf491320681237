"""The checks of rows and of the whole input that files, tables and `inspect` all share."""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Integers
from nnmint_dask._axes import Axes
from nnmint_dask._calendar.periods import kind_named
from nnmint_dask._errors import InputError, SeriesFault, counted
from nnmint_dask._options import TableOptions
from nnmint_dask._spelling import spell
from nnmint_dask._tables.layouts.choice import layout_type
from nnmint_dask._tables.layouts.misspelling import twin_warnings
from nnmint_dask._tables.layouts.series_index import Outline
from nnmint_dask._tables.layouts.total_labels import PossibleTotals, advice, describe_labels
from nnmint_dask._warnings import pass_on, warn


def require_rows(count: int) -> None:
    if count == 0:
        raise InputError("The table has no rows.")


def undated_fault(count: int, axes: Axes, rows: Sequence[int] | Integers = ()) -> SeriesFault:
    what = f"{counted(count, 'row has', 'rows have')} no time ('{axes.time}')"
    return SeriesFault(what, "Give each row a time, or drop it.", rows)


def varying_remedy() -> str:
    return (
        f"Check for a lost file. If series really come and go, pass {spell('allow_varying', True)}."
    )


def duplicates_fault(
    table: pa.Table, rows: Integers, numbers: Integers, options: TableOptions
) -> SeriesFault | None:
    """Return the fault if some of `rows` repeat others. An `Index` gave them their `numbers`."""
    if not (repeats := len(rows) - int(numbers.max()) - 1):
        return None
    second = int(np.argmax(numbers != np.arange(len(rows))))
    pair = [table.slice(int(rows[i]), 1) for i in (numbers[second], second)]
    differing = [
        f"'{field.name}'"
        for field in table.schema
        if field.name not in options.columns
        and not pa.types.is_floating(field.type)
        and not field.name.startswith("__index_level_")
        and pair[0][field.name].to_pylist() != pair[1][field.name].to_pylist()
    ]
    remedy = "Keep one row per series and time."
    if differing:
        remedy = f"They differ in {' and '.join(differing[:5])}: "
        remedy += f"add that to {spell('group')} or {spell('keys')}."
        remedy += "" if options.sample else f" If the rows are draws, name it as {spell('sample')}."
    for name in (name.strip("'") for name in differing if not options.period):
        if all(kind_named(str(row[name].to_pylist()[0])) for row in pair):
            remedy = f"They differ in '{name}'. To make those add up, pass {spell('period', name)}."
    what = counted(repeats, "row is a duplicate", "rows are duplicates")
    return SeriesFault(what, remedy, [rows[second]])


def check_whole_input(outline: Outline, options: TableOptions) -> None:
    """Refuse an input that has nothing to reconcile, or whose sums would count as series."""
    marks, labels = outline.marks, options.axes.total_labels
    if not outline.has_aggregates:
        remedy = layout_type(options).how_to_add_aggregates
        if marks.every:
            remedy = advice(marks.every, labels)
        raise InputError(f"The input has no aggregate, so there is nothing to reconcile.\n{remedy}")
    if not outline.has_bottom:
        raise InputError(
            "There is no bottom series: no row of the input sets every key.\n"
            f"Add the bottom series, or pass {spell('childless', 'leaf')} if the hierarchy is "
            "ragged."
        )
    refuse_total_labels(marks, options)
    if marks.every:
        warn_of_total_labels(marks.every, advice(marks.every, labels))
    pass_on(outline.warnings)


def warn_of_no_bottom(group: str) -> None:
    warn(
        "no-bottom-series",
        "A group has times without any bottom series, at which all its forecasts become 0",
        example=group or "the input",
        remedy="Check for a lost file. Add the bottom series, or drop those rows.",
    )


def warn_of_total_labels(marks: list[tuple[str, str]], if_sums: str) -> None:
    """`if_sums` says what to do if these keys' values do mark sums."""
    warn(
        "total-label",
        "A key value that often marks sums is read as an ordinary value",
        count=len(marks),
        example=describe_labels(marks[:1]),
        remedy=f"{if_sums} Otherwise the result is right, and renaming the value ends this "
        "warning.",
    )


def warn_of_twins(twins: Iterable[Sequence[str]]) -> None:
    pass_on(twin_warnings(twins))


def refuse_total_labels(marks: PossibleTotals, options: TableOptions) -> None:
    if likely := marks.likely:
        keys = " and ".join(dict.fromkeys(f"'{key}'" for key, _ in likely))
        otherwise = f"move that from {spell('keys')} to {spell('group')}"
        raise InputError(
            f"Rows with {describe_labels(likely)} look like sums, "
            "but count as series of their own.\n"
            f"{advice(likely, options.axes.total_labels)} Otherwise no row sums over {keys}: "
            f"{'rename the value' if options.id_separator else otherwise}."
        )


def differing_pairs(groups: Integers, series: np.ndarray) -> Integers:
    """Return two places for each group in which `series`, a signature or a count, varies."""
    _, first, number = np.unique(groups, return_index=True, return_inverse=True)
    differs = series != series[first[number]]
    others = np.flatnonzero(differs.any(axis=1) if differs.ndim > 1 else differs)
    others = others[np.unique(number[others], return_index=True)[1]]
    return np.column_stack([first[number[others]], others])
