"""A Delta table's log, which deltalake reads, and its current version as a `Source`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Integers
from nnmint_dask._errors import NnmintError, StorageError, needing
from nnmint_dask._io.lakehouse.snapshot import (
    Column,
    DataFile,
    SnapshotSource,
    inner_fields,
    unsupported,
)
from nnmint_dask._io.where import Range, Where
from nnmint_dask._storage import storage

DELTA_LOG = "_delta_log"
_DECORATION = re.compile(r"\x1b\[\d+m|↳|\n +0: .*", re.DOTALL)  # colours, arrows and a backtrace

# Those that change nothing about a data file, and those that are honoured here.
_READER_FEATURES = {
    *("timestampNtz", "timestampNanos", "v2Checkpoint", "vacuumProtocolCheck"),
    *("variantType", "variantType-preview", "typeWidening", "typeWidening-preview"),
    *("columnMapping", "deletionVectors"),
}
_MILLISECOND = {"us": 10**3, "ns": 10**6}


def is_delta_table(root: str) -> bool:
    with suppress(StorageError):  # a policy may open just this one file to us
        log = storage.walk(f"{root}/{DELTA_LOG}", recursive=False)
        # A first commit that was killed leaves only a temporary file.
        return any(file.path.endswith((".json", ".parquet")) for file in log)
    return False


def require_deltalake(what: str) -> None:
    with needing("delta", what):
        import deltalake  # noqa: F401


@contextmanager
def using_log(action: str, root: str) -> Iterator[None]:
    require_deltalake(f"The Delta table {root}")
    try:
        yield
    except NnmintError:
        raise
    except Exception as error:  # it raises plain exceptions too
        text = _DECORATION.sub(" ", storage.without_secrets(str(error)))
        reason = " ".join(text.split()).rstrip(".") or type(error).__name__
        raise StorageError(f"Cannot {action} the Delta table {root}: {reason[:600]}.") from None


def load_table(root: str) -> Any:
    """Return the current version. Call it within `using_log`."""
    from deltalake import DeltaTable

    return DeltaTable(table_uri(root), storage_options=storage.delta_options(root))


def table_uri(root: str) -> str:
    """deltalake decodes percent signs in a path, so they are encoded."""
    return quote(root, safe="/:@=") if storage.is_url(root) else Path(root).as_uri()


def path_of(root: str, logged: str) -> str:
    """The log has URIs: relative ones or, in a shallow clone, those of another table's files."""
    path = unquote(logged)
    if "://" in logged or logged.startswith("file:/"):
        return storage.resolve(path if "://" in logged else path.removeprefix("file:"))
    return path if logged.startswith("/") else f"{root}/{path}"


def current_files(root: str) -> dict[str, bool]:
    """Return the paths of the table's files, each with whether it has deleted rows."""
    with using_log("read", root):
        actions = pa.table(load_table(root).get_add_actions())
    vectors = (
        actions["deletion_vector"].is_valid().to_pylist()
        if "deletion_vector" in actions.column_names
        else [False] * len(actions)
    )
    paths = (path_of(root, logged) for logged in actions["path"].to_pylist())
    return dict(zip(paths, vectors, strict=True))


def open_delta(root: str, where: Where) -> SnapshotSource:
    with using_log("read", root):
        table = load_table(root)
        for feature in sorted(set(table.protocol().reader_features or ()) - _READER_FEATURES):
            raise unsupported(root, f"uses the Delta feature {feature}")
        columns = _columns(table, root)
        actions = pa.table(table.get_add_actions())
        files = _files(table, root, actions, columns, where)
        return SnapshotSource(root, f"Delta version {table.version()}", columns, files, where)


def _columns(table: Any, root: str) -> list[Column]:
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none")
    schema, columns = table.schema(), []
    for about, field in zip(schema.fields, pa.schema(schema.to_arrow()), strict=True):
        if about.type.type == "variant":
            raise unsupported(root, f"has the variant column '{field.name}'")
        inner = tuple(_column(own, mode) for own in inner_fields(field.type))
        columns.append(_column(field, mode, inner))
    return columns


def _column(field: pa.Field, mode: str, inner: tuple[Column, ...] = ()) -> Column:
    mapped = (field.metadata or {}) if mode != "none" else {}
    number = int(mapped[b"delta.columnMapping.id"]) if mode == "id" else None
    stored = mapped.get(b"delta.columnMapping.physicalName", field.name.encode()).decode()
    return Column(pa.field(field.name, field.type), number, (stored,), inner)


def _files(
    table: Any, root: str, actions: pa.Table, columns: list[Column], where: Where
) -> list[DataFile]:
    stored = {column.field.name: column.stored_names[0] for column in columns}

    def fields_of(group: str) -> dict[str, pa.Array]:
        if group not in actions.column_names:
            return {}
        values = actions[group].combine_chunks()
        return dict(zip((field.name for field in values.type), values.flatten(), strict=True))

    least, most, logged = fields_of("min"), fields_of("max"), fields_of("partition")
    partitions = {
        name: logged[name if name in logged else stored[name]]
        for name in (table.metadata().partition_columns if len(actions) else ())
    }

    def range_of(row: int, name: str) -> Range | None:
        if name in partitions:
            return partitions[name][row], partitions[name][row]
        if (column := stored.get(name)) not in least or column not in most:
            return None
        low, high = least[column][row], most[column][row]
        if not (low.is_valid and high.is_valid):
            return None
        if pa.types.is_timestamp(high.type):  # the log cuts them to milliseconds
            high = pa.scalar(high.value + _MILLISECOND[high.type.unit], high.type)
        return low, high

    rows = [k for k in range(len(actions)) if where.may_match(partial(range_of, k))]
    paths = {k: path_of(root, actions["path"][k].as_py()) for k in rows}
    vectors = actions["deletion_vector"] if "deletion_vector" in actions.column_names else None
    thinned = {path for k, path in paths.items() if vectors is not None and vectors[k].is_valid}
    deleted = _deleted_rows(table, root, thinned) if thinned else {}
    return [
        DataFile(
            path,
            actions["size_bytes"][k].as_py(),
            partition={name: values[k] for name, values in partitions.items()},
            deleted=deleted[path] if path in thinned else None,
        )
        for k, path in paths.items()
    ]


def _deleted_rows(table: Any, root: str, wanted: set[str]) -> dict[str, Integers]:
    deleted: dict[str, Integers] = {}
    for batch in map(pa.record_batch, table.deletion_vectors()):
        paths = (path_of(root, uri) for uri in batch["filepath"].to_pylist())
        for path, is_kept in zip(paths, batch["selection_vector"], strict=True):
            if path in wanted:
                deleted[path] = np.flatnonzero(~np.asarray(is_kept.values))
    return deleted
