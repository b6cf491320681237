"""Estimates the memory of a row. A footer gives only the size of text as it is encoded."""

from collections.abc import Collection, Mapping
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nnmint_dask._io.schema import CODED, Shape
from nnmint_dask._tables.identity.text import is_text

_SAMPLED_ROWS = 4096


def varying_columns(shape: Shape) -> list[str]:
    """Return the columns whose values are held in full, and differ in size."""
    return [name for name in shape.schema.names if _width(shape.held_type(name)) is None]


def row_bytes(shape: Shape, stored: Mapping[str, float], decoded: Mapping[str, float]) -> float:
    """`stored` and `decoded` are bytes per row: in the files, and in samples of them."""
    total = 0.0
    for name in shape.schema.names:
        kind = shape.held_type(name)
        if kind == CODED:
            total += 4 + stored[name]  # the labels take no more than they do in the files
        else:
            total += _width(kind) or 8 + max(stored[name], decoded.get(name, 0))
    return total


def decoded_bytes(file: pq.ParquetFile, row_group: int, names: Collection[str]) -> dict[str, float]:
    """Return each column's bytes per row, judged from the start of a row group."""
    batch = next(file.iter_batches(_SAMPLED_ROWS, [row_group], list(names), use_threads=False))
    about = file.metadata.row_group(row_group)
    known = {c.path_in_schema: c.statistics for c in map(about.column, range(about.num_columns))}
    sizes = {}
    for name in names:
        nulls = getattr(known.get(name), "null_count", None) or 0
        sizes[name] = _value_bytes(batch[name], known.get(name)) * (1 - nulls / about.num_rows)
    return sizes


def _value_bytes(values: pa.Array, known: pq.Statistics | None) -> float:
    """The first rows may be aggregates, so a dictionary and the extreme values have a say too."""
    samples = [values]
    if pa.types.is_dictionary(values.type):
        samples = [values.dictionary, values.dictionary_decode()]
    kind = samples[0].type
    if not (is_text(kind) or pa.types.is_binary(kind) or pa.types.is_large_binary(kind)):
        return float(values.nbytes / len(values))
    sizes = [pc.mean(pc.binary_length(s.cast(pa.large_binary()))).as_py() or 0 for s in samples]
    if known is not None and known.has_min_max and known.physical_type == "BYTE_ARRAY":
        sizes.append(min(len(known.min_raw), len(known.max_raw)))
    return float(max(sizes))


def _width(kind: pa.DataType) -> int | None:
    with suppress(ValueError):
        return max(int(kind.bit_width) // 8, 8)
    return None
