"""Makes a data set of Parquet files, from their footers: one schema, and the fragments."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa

from nnmint_dask._errors import InputError, NnmintError, NoRows
from nnmint_dask._io.files.listing import SourceFile
from nnmint_dask._io.parquet.footer import Footer, read_footer
from nnmint_dask._io.schema import CODED, SchemaConflict, Shape, is_ordered, merge_schemas
from nnmint_dask._io.source import Dataset, OnBadFile, refuse_file
from nnmint_dask._io.where import EVERY_ROW, Where
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._tables.identity.text import is_text
from nnmint_dask._warnings import pass_on, warn

_CODED_BYTES = 4.0  # a column that takes fewer per row in its files repeats its values
# An index without a name, as pandas and Dask store it, and as it is read from CSV.
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_UNNAMED_CSV_INDEX = "column_1"


def open_dataset(
    root: str,
    files: Sequence[tuple[SourceFile, str]],
    on_bad_file: OnBadFile = refuse_file,
    labels: Collection[str] = (),
    keys: Collection[str] = (),
    where: Where = EVERY_ROW,
) -> Dataset:
    """Read the footer of each (file, Parquet path). `on_bad_file` may excuse a faulty one.

    If `root` is itself a partition, its name gives those of the `labels` that the files lack.
    A file may lack some of the `keys`, which are then null. Row groups that their statistics show
    not to match `where` are left out.
    """

    def footer_or_error(pair: tuple[SourceFile, str]) -> Footer | InputError:
        try:
            return storage.retrying(lambda: read_footer(*pair, root, labels, where))
        except InputError as error:
            return error

    footers, errors = [], []
    results = storage.for_each_file(footer_or_error, files, root)
    for (file, _), result in zip(files, results, strict=True):
        if isinstance(result, InputError):
            on_bad_file(file, result)
            errors.append(result)
        elif result.fragments:
            footers.append(result)
            pass_on(result.warnings)
    if not footers and not errors and where.comparisons:
        raise where.no_match(root)
    if not footers:
        empty = NoRows(f"The files in {root} have no rows.")
        empty.columns = [n for own in results if isinstance(own, Footer) for n in own.schema.names]
        raise errors[0] if errors else empty
    footers = _with_every_key(footers, keys)

    # A column that some file stores with other values than its folder's is read from the files.
    stored_anyway = {n for f in footers for n in f.file.partition if n not in f.partitions}
    stray = _stray_indexes(footers)
    schemas = [_with_partitions(footer, stored_anyway, stray) for footer in footers]
    # The commonest schema is taken as right, so that the message names the odd file.
    columns = [tuple(zip(s.names, s.types, strict=True)) for s in schemas]
    model = columns.index(Counter(columns).most_common(1)[0][0])
    schema, agreeing = schemas[model], []
    partitions = tuple(n for n in footers[model].partitions if n not in stored_anyway)
    for footer, other in zip(footers, schemas, strict=True):
        try:
            schema = schema if other == schema else merge_schemas(schema, other)
            if set(footer.partitions) - stored_anyway != set(partitions):
                raise SchemaConflict("is partitioned by other columns")
            agreeing.append(footer)
        except SchemaConflict as conflict:
            message = (
                f"The files' schemas conflict: {footer.file.path} {conflict}, unlike "
                f"{footers[model].file.path}.\nWrite every file with the same columns and types, "
                f"but for those of {spell('keys')} that it sums over."
            )
            on_bad_file(footer.file, InputError(message))
    return assemble(root, schema, footers[model].declared, partitions, agreeing)


def _with_every_key(footers: list[Footer], keys: Collection[str]) -> list[Footer]:
    """Give the file of one level the keys that it sums over, in the places that others have."""
    lacks = [
        [k for k in keys if k not in f.schema.names and k not in f.partitions] for f in footers
    ]
    absent = set(keys).intersection(*lacks)  # from all, which is another fault
    if not (uneven := {key for own in lacks for key in own} - absent):
        return footers
    fullest = min(zip(lacks, footers, strict=True), key=lambda pair: len(pair[0]))[1]
    order = {name: place for place, name in enumerate(fullest.schema.names)}

    def completed(footer: Footer) -> Footer:
        """A key that is a partition of only some levels becomes a plain column."""
        added = [
            k
            for k in keys
            if k in uneven and (k in footer.partitions or k not in footer.schema.names)
        ]
        constants = {key: pa.scalar(footer.file.partition.get(key)) for key in added}

        def widened(schema: pa.Schema) -> pa.Schema:
            fields = [field for field in schema if field.name not in constants]
            fields += [pa.field(key, value.type) for key, value in constants.items()]
            return pa.schema(
                sorted(fields, key=lambda f: order.get(f.name, len(order))), schema.metadata
            )

        return replace(
            footer,
            schema=widened(footer.schema),
            declared=widened(footer.declared),
            fragments=[replace(fragment, constants=constants) for fragment in footer.fragments],
            partitions=tuple(name for name in footer.partitions if name not in constants),
        )

    return list(map(completed, footers))


def _stray_indexes(footers: list[Footer]) -> set[str]:
    """Return the unnamed indexes that only some files have. pandas stores one after a filter."""
    holders: dict[str, list[Footer]] = {}
    for footer in footers:
        is_copy = footer.fragments[0].path != footer.file.path
        for name in footer.schema.names:
            if _UNNAMED_INDEX.fullmatch(name) or (is_copy and name == _UNNAMED_CSV_INDEX):
                holders.setdefault(name, []).append(footer)
    stray = {name for name, some in holders.items() if len(some) < len(footers)}
    for name in stray:
        for footer in holders[name]:
            if not pa.types.is_integer(footer.declared.field(name).type):  # more than row numbers?
                warn(
                    "unnamed-column",
                    "A column without a name, which only some files have, was left out",
                    example=f"'{name}' in {footer.file.path}",
                    remedy="Write the files with index=False, or name the column in all of them.",
                )
    return stray


def _with_partitions(footer: Footer, stored_anyway: set[str], stray: set[str]) -> pa.Schema:
    """Partition values are text, so that 007 stays 007."""
    partitions = [name for name in footer.partitions if name not in stored_anyway]
    fields = [field for field in footer.schema if field.name not in (*partitions, *stray)]
    return pa.schema(
        [*fields, *(pa.field(n, pa.string()) for n in partitions)], footer.schema.metadata
    )


def assemble(
    root: str,
    schema: pa.Schema,
    declared: pa.Schema,
    partitions: tuple[str, ...],
    footers: list[Footer],
) -> Dataset:
    fields = [declared.field(f.name) if pa.types.is_null(f.type) else f for f in schema]
    fragments = [fragment for footer in footers for fragment in footer.fragments]
    rows, column_bytes = sum(fragment.rows for fragment in fragments), Counter[str]()
    for footer in footers:
        column_bytes.update(footer.column_bytes)
    stored = {name: column_bytes[name] / rows for name in schema.names}
    # Delta encoding makes distinct labels small too, if they start alike.
    delta = {name for fragment in fragments for name in fragment.delta_encoded}
    coded = {name for name in schema.names if stored[name] < _CODED_BYTES and name not in delta}
    coded.update(partitions, (field.name for field in fields if is_ordered(field)))
    shape = Shape(pa.schema(fields, schema.metadata), frozenset(coded))
    size = _row_bytes(shape, stored, _sample_sizes(shape, footers))
    return Dataset(root, shape, partitions, list(fragments), size)


def _sample_sizes(shape: Shape, footers: list[Footer]) -> dict[str, float]:
    """Return the decoded bytes per row of columns that vary: the most in a few fragments."""
    names = [name for name in shape.schema.names if _width(shape.held_type(name)) is None]
    if not names:
        return {}
    texts = [name for name in names if is_text(shape.held_type(name))]

    def stored_bytes(footer: Footer) -> float:
        return sum(footer.column_bytes[n] for n in names) / sum(f.rows for f in footer.fragments)

    heaviest, sizes = max(footers, key=stored_bytes).fragments, dict.fromkeys(names, 0.0)
    middle = heaviest[len(heaviest) // 2]
    for fragment in {footers[0].fragments[0], middle, footers[-1].fragments[-1]}:
        # A fault is left to the task that reads the fragment, which knows whose it is.
        with suppress(NnmintError):
            for name, size in fragment.sample_sizes(names, texts).items():
                sizes[name] = max(sizes[name], size)
    return sizes


def _row_bytes(shape: Shape, stored: Mapping[str, float], decoded: Mapping[str, float]) -> float:
    """Estimate the memory of a row. A footer gives only the size of text as it is encoded.

    `stored` and `decoded` are bytes per row: in the files, and in samples of them.
    """
    total = 0.0
    for name in shape.schema.names:
        kind = shape.held_type(name)
        if kind == CODED:
            total += 4 + stored[name]  # the labels take no more than they do in the files
        else:
            total += _width(kind) or 8 + max(stored[name], decoded.get(name, 0))
    return total


def _width(kind: pa.DataType) -> int | None:
    with suppress(ValueError):
        return max(int(kind.bit_width) // 8, 8)
    return None
