"""Reads a hierarchy of ids from a CSV file, or from a dict."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._errors import InputError
from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._io.files.copies import CsvText
from nnmint_dask._tables.layouts.id_links import LIST_COLUMNS

_NUMBER = r"^[\d.,]+$"
_ANY_NUMBER = r"^\s*[-+]?[\d.,]*\d([eE][-+]?\d+)?\s*%?$"


def links_of(mapping: Mapping[Any, Any]) -> pa.Table:
    """Return a parent, child list. darts maps each series to its parents, and hts to its children.

    The right way round has one top or, failing that, gives no series two parents.
    """
    links = {
        (str(key), str(other)): None
        for key, linked in mapping.items()
        for other in (
            linked if isinstance(linked, Iterable) and not isinstance(linked, str) else [linked]
        )
        if other is not None
    }
    if not links or any(isinstance(linked, Mapping) for linked in mapping.values()):
        raise InputError(
            "The hierarchy must map each series to a list of its children, or of its parents."
        )
    keys, others = (list(side) for side in zip(*links, strict=True))
    readings = [(keys, others), (others, keys)]
    topped = [
        (parents, children) for parents, children in readings if len({*parents} - {*children}) == 1
    ]
    trees = [reading for reading in topped or readings if max(Counter(reading[1]).values()) == 1]
    if len(chosen := topped if len(topped) == 1 else trees) != 1:
        raise InputError(
            "The hierarchy's keys could be parents or children, since it has no single top.\n"
            "Give it as a table with the columns 'parent' and 'child'."
        )
    return pa.table([pa.array(ids, pa.string()) for ids in chosen[0]], list(LIST_COLUMNS))


def hierarchy_table(text: CsvText, id_column: str) -> pa.Table:
    reader = text.read(KnownColumns(text=(*LIST_COLUMNS, id_column)))
    names = reader.schema.names
    if set(LIST_COLUMNS) <= set(names):
        table = _links_and_numbers(reader.read_all())
    elif set(LIST_COLUMNS).isdisjoint(names) and (id_column in names or len(names) > 2):
        texts = _text_columns(reader, id_column if id_column in names else names[0])
        matrix = KnownColumns(text=(id_column, *texts), other_numbers=True)
        table = text.read(matrix).read_all()
        # pandas writes its row numbers first, under no name.
        if id_column in names[1:] and table.schema.field(0).type == pa.string():
            table = table.remove_column(0)
        elif id_column not in names and set(table[0].to_pylist()) <= {"0", "1", "0.0", "1.0"}:
            raise InputError(
                f"The hierarchy {text.name} has no column of ids. Add one, '{id_column}'."
            )
    else:
        table = reader.read_all()  # neither kind: its names are enough for the message
    return table


def _links_and_numbers(texts: pa.Table) -> pa.Table:
    """Other columns of numbers are kept for the warning that names them, without their values."""
    table = texts.select(LIST_COLUMNS)
    for name in texts.column_names:
        are_numbers = pc.all(pc.match_substring_regex(texts[name], _ANY_NUMBER)).as_py()
        if are_numbers and name not in (*LIST_COLUMNS, "column_1"):  # pandas' row numbers
            table = table.append_column(name, pa.nulls(len(table), pa.float64()))
    return table


def _text_columns(matrix: pa.RecordBatchReader, labels: str) -> list[str]:
    """Return an S_df's column of ids, and those that no id names and that hold no number."""
    ids: set[str] = set()
    texts = matrix.schema.names
    for batch in matrix:
        ids.update(batch[labels].to_pylist())
        texts = [
            name
            for name in texts
            if name not in ids and not pc.match_substring_regex(batch[name], _NUMBER).true_count
        ]
    return list(dict.fromkeys([labels, *texts]))
