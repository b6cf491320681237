"""A data set as its footers describe it: one schema, and pieces that tasks can read."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from nnmint_dask._errors import InputError, NnmintError
from nnmint_dask._pipeline import storage
from nnmint_dask._pipeline.sources import SourceFile, for_each_file
from nnmint_dask._tables.schema import CODED, SchemaConflict, Shape, merge_schemas
from nnmint_dask._tables.text import as_text, is_text

BATCH_ROWS = 2**20
_SMALL_PIECE = 2**17  # neighbouring row groups are read together up to this many rows
_CODED_BYTES = 4.0  # a column that takes fewer per row in its files repeats its values

OnBadFile = Callable[[SourceFile, NnmintError], None]


@dataclass(frozen=True)
class Piece:
    """Some row groups of one file."""

    source: SourceFile
    path: str  # the source's own, or that of its copy as Parquet
    row_groups: range
    rows: int

    def batches(
        self, shape: Shape, names: list[str], partitions: Sequence[str]
    ) -> Iterator[pa.Table]:
        """Yield the columns `names`. Those in `partitions` come from the file's folders."""
        constants = {name: self.source.partition[name] for name in partitions}
        stored = [name for name in names if name not in constants]
        coded = [name for name in stored if shape.held_type(name) == CODED]
        with _parquet(self.source, self.path, coded) as file:
            for batch in file.iter_batches(BATCH_ROWS, self.row_groups, stored, use_threads=False):
                yield shape.conform(pa.table(batch), constants, names)
        if self.path == self.source.path:
            self.source.require_unchanged()


@dataclass(frozen=True)
class Dataset:
    root: str
    shape: Shape
    partitions: tuple[str, ...]  # columns whose values are in the folders' names
    pieces: list[Piece]
    row_bytes: float  # in memory, about


@dataclass(frozen=True)
class _Footer:
    source: SourceFile
    schema: pa.Schema  # without partitions; a column of nulls has the null type
    declared: pa.Schema
    pieces: list[Piece]
    column_bytes: Counter[str]
    partitions: tuple[str, ...]


@contextmanager
def _parquet(source: SourceFile, path: str, coded: list[str]) -> Iterator[pq.ParquetFile]:
    with storage.failing_clearly("read", path), storage.open_file(path) as file:
        try:
            yield pq.ParquetFile(
                file,
                read_dictionary=coded or None,
                coerce_int96_timestamp_unit="us",
                pre_buffer=path.startswith("s3://"),
            )
        except (pa.ArrowException, OSError, UnicodeError) as error:
            # Arrow reports corrupt pages as a bare OSError; the system's own have a number.
            is_corrupt = type(error) is OSError and error.errno is None
            if isinstance(error, MemoryError) or (isinstance(error, OSError) and not is_corrupt):
                raise
            if path == source.path:
                source.require_unchanged()
            raise InputError(
                f"{source.path} is truncated, damaged or not Parquet "
                f"({str(error).strip().splitlines()[0].rstrip('.')}).\n"
                "Write it again, or move it out of the input."
            ) from None


def _read_footer(source: SourceFile, path: str) -> _Footer:
    with _parquet(source, path, []) as file:
        schema, metadata = file.schema_arrow, file.metadata
        leaves = [metadata.schema.column(i).path for i in range(metadata.num_columns)]
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"Two columns of {source.path} have the same name. Rename one.")
    owners = [leaf if leaf in schema.names else leaf.partition(".")[0] for leaf in leaves]
    column_bytes, filled, pieces = Counter[str](), set(), list[Piece]()
    repeated = {name: text for name, text in source.partition.items() if name in schema.names}
    disagreeing = set()
    for number in range(metadata.num_row_groups):
        row_group = metadata.row_group(number)
        if (rows := row_group.num_rows) == 0:
            continue
        for leaf, name in enumerate(owners):
            chunk = row_group.column(leaf)
            column_bytes[name] += chunk.total_uncompressed_size
            known = chunk.statistics if name not in filled or name in repeated else None
            if known is None or known.null_count != rows or leaves[leaf] != name:
                filled.add(name)
            if name in repeated and not _holds_only(known, repeated[name], rows):
                disagreeing.add(name)
        first = number
        if pieces and pieces[-1].rows + rows <= _SMALL_PIECE:
            first, rows = pieces[-1].row_groups.start, rows + pieces.pop().rows
        pieces.append(Piece(source, path, range(first, number + 1), rows))
    typed = [f if f.name in filled else pa.field(f.name, pa.null()) for f in schema]
    partitions = tuple(name for name in source.partition if name not in disagreeing)
    return _Footer(
        source, pa.schema(typed, schema.metadata), schema, pieces, column_bytes, partitions
    )


def _holds_only(known: pq.Statistics | None, text: str | None, rows: int) -> bool:
    """Whether a column that a file stores says no more than its folder's name."""
    if known is None or text is None:
        return known is not None and known.null_count == rows
    if not known.has_min_max or known.null_count or known.min != known.max:
        return False
    stored, named = (as_text(pa.array([value]), is_time=True) for value in (known.min, text))
    return stored.equals(named)


def open_dataset(
    root: str,
    files: Sequence[tuple[SourceFile, str]],
    on_bad_file: OnBadFile | None = None,
) -> Dataset:
    """Read the footer of each (source, Parquet path). `on_bad_file` may excuse a faulty one."""

    def excuse(source: SourceFile, error: NnmintError) -> None:
        if on_bad_file is None:
            raise error
        on_bad_file(source, error)

    def footer_or_error(file: tuple[SourceFile, str]) -> _Footer | InputError:
        try:
            return storage.retrying(lambda: _read_footer(*file))
        except InputError as error:
            return error

    footers, errors = [], []
    for (source, _), found in zip(files, for_each_file(footer_or_error, files, root), strict=True):
        if isinstance(found, InputError):
            excuse(source, found)
            errors.append(found)
        elif found.pieces:
            footers.append(found)
    if not footers:
        raise errors[0] if errors else InputError(f"The files in {root} have no rows.")

    stored_anyway = {n for f in footers for n in f.source.partition if n not in f.partitions}
    schemas = [_with_partitions(footer, stored_anyway) for footer in footers]
    # The commonest schema is taken as right, so that the message names the odd file.
    usual = Counter(tuple(zip(s.names, s.types, strict=True)) for s in schemas).most_common(1)[0][0]
    model = next(
        i for i, s in enumerate(schemas) if tuple(zip(s.names, s.types, strict=True)) == usual
    )
    schema, agreeing = schemas[model], []
    partitions = tuple(n for n in footers[model].partitions if n not in stored_anyway)
    for footer, own in zip(footers, schemas, strict=True):
        try:
            schema = schema if own == schema else merge_schemas(schema, own)
            if set(footer.partitions) - stored_anyway != set(partitions):
                raise SchemaConflict("is partitioned by other columns")
            agreeing.append(footer)
        except SchemaConflict as conflict:
            message = (
                f"The files' schemas conflict: {footer.source.path} {conflict}, unlike "
                f"{footers[model].source.path}.\nWrite every file with the same columns and types."
            )
            excuse(footer.source, InputError(message))
    return _assemble(root, schema, footers[model].declared, partitions, agreeing)


def _with_partitions(footer: _Footer, stored_anyway: set[str]) -> pa.Schema:
    """Partition values are text, so that 007 stays 007."""
    partitions = [name for name in footer.partitions if name not in stored_anyway]
    fields = [field for field in footer.schema if field.name not in partitions]
    return pa.schema(
        [*fields, *(pa.field(n, pa.string()) for n in partitions)], footer.schema.metadata
    )


def _assemble(
    root: str,
    schema: pa.Schema,
    declared: pa.Schema,
    partitions: tuple[str, ...],
    footers: list[_Footer],
) -> Dataset:
    fields = [declared.field(f.name) if pa.types.is_null(f.type) else f for f in schema]
    pieces = [piece for footer in footers for piece in footer.pieces]
    rows, column_bytes = sum(piece.rows for piece in pieces), Counter[str]()
    for footer in footers:
        column_bytes.update(footer.column_bytes)
    coded = frozenset(f.name for f in fields if column_bytes[f.name] / rows < _CODED_BYTES)
    shape = Shape(pa.schema(fields, schema.metadata), coded.union(partitions))
    row_bytes = 0.0
    for name in schema.names:
        kind, stored = shape.held_type(name), column_bytes[name] / rows
        is_variable = is_text(kind) or pa.types.is_nested(kind) or pa.types.is_binary(kind)
        row_bytes += 4 if kind == CODED else 8 + stored if is_variable else max(stored, 8)
    return Dataset(root, shape, partitions, pieces, row_bytes)
