"""A result as a Delta table: the types that it can hold, and the commit that publishes it."""

import json
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from nnmint_dask._errors import InputError
from nnmint_dask._io.lakehouse.delta import (
    DELTA_LOG,
    current_files,
    is_delta_table,
    load_table,
    table_uri,
    using_log,
)
from nnmint_dask._io.schema import Shape
from nnmint_dask._publish.contents import is_part
from nnmint_dask._publish.lease import Lease
from nnmint_dask._publish.manifest import Manifest
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._tables.identity.text import frequency_of, is_text

_CLOCK_SLACK = 600  # seconds by which a shared disk's clock may lag
_WIDER = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.float16(): pa.float32(),
    pa.date64(): pa.date32(),
    pa.null(): pa.string(),
}
_KEPT = (
    *(pa.types.is_signed_integer, pa.types.is_floating, pa.types.is_boolean),
    *(pa.types.is_date, pa.types.is_decimal128),
)
# deltalake commits to a table with these. Those that set rules are judged by their use.
_WRITER_FEATURES = {
    *("appendOnly", "invariants", "checkConstraints", "generatedColumns", "columnMapping"),
    *("changeDataFeed", "deletionVectors", "domainMetadata", "inCommitTimestamp"),
    *("timestampNtz", "timestampNanos", "variantType", "variantType-preview"),
    *("v2Checkpoint", "vacuumProtocolCheck", "checkpointProtection"),
}
_IDENTITY_COLUMNS = 6  # the version of the writers' protocol that implies this feature
_COLUMN_RULES = {"delta.invariants", "delta.generationExpression"}
_BINARY = (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary)


def delta_shape(shape: Shape, added: tuple[str, ...] = ()) -> Shape:
    """Return the columns in the nearest types that Delta has. `added` names any further ones."""
    counts = Counter(name.casefold() for name in (*shape.schema.names, *added))
    for name in (name for name in shape.schema.names if counts[name.casefold()] > 1):
        raise InputError(f"Delta cannot tell '{name}' from a column in another case. Rename one.")
    types = (pa.string() if frequency_of(f) else _delta_type(f.type, f.name) for f in shape.schema)
    return Shape(pa.schema(zip(shape.schema.names, types, strict=True)), shape.coded)


def _delta_type(kind: pa.DataType, name: str, in_log: bool = False) -> pa.DataType:
    """The log has instants in UTC. The files hold the same, and keep the name of their zone."""
    if pa.types.is_dictionary(kind):
        return _delta_type(kind.value_type, name, in_log)
    if kind in _WIDER or any(is_kind(kind) for is_kind in _KEPT):
        return _WIDER.get(kind, kind)
    if is_text(kind) or any(is_kind(kind) for is_kind in _BINARY):
        return pa.string() if is_text(kind) else pa.binary()
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC" if in_log and kind.tz else kind.tz)
    if pa.types.is_map(kind):
        return pa.map_(*(_delta_type(own, name, in_log) for own in (kind.key_type, kind.item_type)))
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _delta_type(field.type, name, in_log)) for field in kind])
    if pa.types.is_nested(kind) and not pa.types.is_union(kind):
        return pa.list_(_delta_type(kind.value_type, name, in_log))
    raise InputError(
        f"The column '{name}' holds {kind}, which a Delta table cannot.\n"
        f"Drop or convert it, or pass {spell('format', 'parquet')}."
    )


def in_delta_types(table: pa.Table, shape: Shape) -> pa.Table:
    """Convert those of the table's columns that the `delta_shape` has. Nothing may be lost."""
    for place, field in enumerate(table.schema):
        if field.name in shape.schema.names and field.type != (kind := shape.held_type(field.name)):
            try:
                column = shape.conform(table, {}, [field.name])[0]
            except pa.ArrowException as error:
                raise InputError(
                    f"A Delta table holds '{field.name}' as {kind}, which would change it "
                    f"({error}).\nRound or convert it, or pass {spell('format', 'parquet')}."
                ) from None
            table = table.set_column(place, field.name, column)
    return table


def holds(root: str, manifest: Manifest) -> bool:
    """Whether the table's current rows are just those of the manifest's files."""
    published = {f"{root}/{file.path}": False for file in manifest.files}
    return is_delta_table(root) and current_files(root) == published


def is_committed(root: str, manifest: Manifest) -> bool:
    """Whether the manifest's commit has landed, whatever followed. No other shares its files."""
    published = (f"{root}/{file.path}" for file in manifest.files)
    return is_delta_table(root) and not current_files(root).keys().isdisjoint(published)


def refusal(root: str, overwrite: bool) -> InputError | None:
    """Return the reason why a commit must not replace the rows of a table at `root`, if any."""
    if not is_delta_table(root):
        return None
    with using_log("read", root):
        obstacle = next(_obstacles(load_table(root)), None)
    if obstacle:
        return InputError(
            f"The table {root} has been given {obstacle}, which this program cannot honour.\n"
            "Remove that, or choose another folder."
        )
    if not overwrite and not all(is_part(p.removeprefix(f"{root}/")) for p in current_files(root)):
        return InputError(
            f"The table {root} holds rows that another program wrote.\n"
            f"Pass {spell('overwrite', True)} to replace them, or choose another folder."
        )
    return None


def _obstacles(table: Any) -> Iterator[str]:
    about, protocol = table.metadata(), table.protocol()
    settings, features = about.configuration, set(protocol.writer_features or ())
    if about.partition_columns:
        yield "partitions"
    if settings.get("delta.columnMapping.mode", "none") != "none":
        yield "column mapping"
    if settings.get("delta.appendOnly", "").lower() == "true":
        yield "the property delta.appendOnly"
    for key in settings:
        if key.startswith("delta.constraints."):
            yield f"the CHECK constraint {key.removeprefix('delta.constraints.')}"
    for field in table.schema().fields:
        if not field.nullable or _COLUMN_RULES & field.metadata.keys():
            yield f"a constraint on the column '{field.name}'"
    if protocol.min_writer_version == _IDENTITY_COLUMNS:
        features.add("identityColumns")
    for feature in sorted(features - _WRITER_FEATURES):
        yield f"the feature {feature}"


def commit(root: str, manifest: Manifest, lease: Lease) -> None:
    """Replace the table's rows by the manifest's files, which lie in its folder already."""
    if is_committed(root, manifest):  # a run was killed after its commit
        return
    first = f"{root}/{manifest.files[0].path}"
    with storage.failing_clearly("read", first), storage.open_file(first) as file:
        stored = pq.read_schema(file)
    columns = pa.schema((f.name, _delta_type(f.type, f.name, in_log=True)) for f in stored)
    with using_log("commit to", root):
        from deltalake import CommitProperties, Schema
        from deltalake.transaction import AddAction, create_table_with_add_actions

        now, schema = int(1000 * time.time()), Schema.from_arrow(columns)
        added = [
            AddAction(file.path, file.bytes, {}, now, True, json.dumps({"numRecords": file.rows}))
            for file in manifest.files
        ]
        # Without retries, a run that has stalled cannot commit on top of its successor.
        once = CommitProperties(max_commit_retries=0)
        table = _ready_for(root, schema) if is_delta_table(root) else None
        lease.confirm()
        if table is None:
            options = storage.delta_options(root)
            create_table_with_add_actions(
                table_uri(root),
                schema,
                list(added),
                storage_options=options,
                commit_properties=once,
            )
        else:
            described = json.loads(schema.to_json())
            _copy_comments(json.loads(table.schema().to_json()), described)
            schema = Schema.from_json(json.dumps(described))
            table.create_write_transaction(added, "overwrite", schema, commit_properties=once)
    if not storage.is_url(root):
        log = storage.walk(f"{root}/{DELTA_LOG}", recursive=False)
        recent = [file.path for file in log if file.modified >= now / 1000 - _CLOCK_SLACK]
        for path in (*recent, f"{root}/{DELTA_LOG}"):
            storage.flush(path)


def _ready_for(root: str, schema: Any) -> Any:
    """Load the table. It keeps its id and its properties, and may gain a feature."""
    from deltalake import TableFeatures

    table = load_table(root)
    if '"timestamp_ntz"' in schema.to_json() and "timestampNtz" not in (
        table.protocol().reader_features or ()
    ):
        table.alter.add_feature(TableFeatures.TimestampWithoutTimezone, True)
    return table


def _copy_comments(old: Any, new: Any) -> None:
    """Give the fields of a type, as the log writes it, the metadata that their namesakes had."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return
    for inner in ("elementType", "keyType", "valueType"):
        _copy_comments(old.get(inner), new.get(inner))
    earlier = {field["name"]: field for field in old.get("fields", ())}
    for field in new.get("fields", ()):
        if namesake := earlier.get(field["name"]):
            field["metadata"] = namesake["metadata"]
            _copy_comments(namesake["type"], field["type"])
