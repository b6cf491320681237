"""What the footer of one Parquet file tells: its columns, and how to cut it into fragments."""

import json
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from nnmint_dask._errors import InputError
from nnmint_dask._io.files.listing import SourceFile
from nnmint_dask._io.parquet.file import open_parquet, schema_of, with_lost_types
from nnmint_dask._io.parquet.fragments import ParquetFragment
from nnmint_dask._io.schema import decoded_type
from nnmint_dask._io.where import EVERY_ROW, Range, Where
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._warnings import RunWarning, from_records

WARNINGS = b"nnmint.warnings"  # in the footer of a copy: what the task that made it noticed

_SMALL_FRAGMENT = 2**17  # neighbouring row groups are read together up to this many rows
_DELTA_TEXT = frozenset({"DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"})


@dataclass(frozen=True)
class Footer:
    file: SourceFile
    schema: pa.Schema  # without partitions; a column of nulls has the null type
    declared: pa.Schema
    fragments: list[ParquetFragment]
    column_bytes: Counter[str]
    partitions: tuple[str, ...]
    warnings: Sequence[RunWarning] = ()


def read_footer(
    file: SourceFile,
    path: str,
    root: str = "",
    labels: Collection[str] = (),
    where: Where = EVERY_ROW,
) -> Footer:
    """Cut a file into fragments, and tell from its statistics which columns hold anything."""
    with open_parquet(file, path) as parquet:
        schema, metadata = with_lost_types(schema_of(parquet), parquet), parquet.metadata
        leaves = [metadata.schema.column(i).path for i in range(metadata.num_columns)]
    file = file.with_columns_from(root, set(labels) - {*schema.names, *file.partition})
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"Two columns of {file.path} have the same name. Rename one.")
    owners = [leaf if leaf in schema.names else leaf.partition(".")[0] for leaf in leaves]
    column_bytes, filled, fragments = Counter[str](), set(), list[ParquetFragment]()
    repeated = {name: text for name, text in file.partition.items() if name in schema.names}
    disagreeing, delta = set(), frozenset[str]()
    for number in range(metadata.num_row_groups):
        row_group = metadata.row_group(number)
        rows = row_group.num_rows
        if not rows or not where.may_match(partial(_range, row_group, leaves, schema)):
            continue
        for leaf, name in enumerate(owners):
            chunk = row_group.column(leaf)
            column_bytes[name] += chunk.total_uncompressed_size
            if chunk.physical_type == "BYTE_ARRAY" and not _DELTA_TEXT.isdisjoint(chunk.encodings):
                delta |= {name}
            known = chunk.statistics if name not in filled or name in repeated else None
            if known is None or known.null_count != rows or leaves[leaf] != name:
                filled.add(name)
            if name in repeated and not _holds_only(known, repeated[name], rows):
                disagreeing.add(name)
        first = number
        is_next = fragments and fragments[-1].row_groups.stop == number
        if is_next and fragments[-1].rows + rows <= _SMALL_FRAGMENT:
            first, rows = fragments[-1].row_groups.start, rows + fragments.pop().rows
        fragments.append(ParquetFragment(file, rows, path, range(first, number + 1), delta))
    typed = [f if f.name in filled else pa.field(f.name, pa.null()) for f in schema]
    partitions = tuple(name for name in file.partition if name not in disagreeing)
    warnings = from_records(json.loads((metadata.metadata or {}).get(WARNINGS, "[]")))
    held = pa.schema(typed, schema.metadata)
    return Footer(file, held, schema, fragments, column_bytes, partitions, warnings)


def _range(
    row_group: pq.RowGroupMetaData, leaves: list[str], schema: pa.Schema, name: str
) -> Range | None:
    if name not in schema.names or name not in leaves:
        return None
    known = row_group.column(leaves.index(name)).statistics
    if known is None or not known.has_min_max:
        return None
    with suppress(pa.ArrowException, ValueError, TypeError, OverflowError):
        kind = decoded_type(schema.field(name).type)
        return pa.scalar(known.min, kind), pa.scalar(known.max, kind)
    return None


def _holds_only(known: pq.Statistics | None, text: str | None, rows: int) -> bool:
    """Whether a column that a file stores says no more than its folder's name."""
    if known is None or text is None:
        return known is not None and known.null_count == rows
    if not known.has_min_max or known.null_count or known.min != known.max:
        return False
    stored, named = (as_text(pa.array([value]), is_time=True) for value in (known.min, text))
    return stored.equals(named)
