"""Refuses tables whose log says which of their files count. Their folders keep dropped rows."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from nnmint_dask._errors import InputError, StorageError
from nnmint_dask._storage import storage

# The folder of each format's log, and a file that it holds.
_LOGS = {
    "a Delta Lake": ("_delta_log", r"[^/]+"),
    "an Iceberg": ("metadata", r"[^/]+\.metadata\.json(\.gz)?"),
    "a Hudi": (".hoodie", r"hoodie\.properties"),
}


def refuse_tables(
    root: str, role: str, entries: Sequence[storage.Entry], parquet: Sequence[storage.Entry]
) -> None:
    """Raise if a table in or above the folder `root`, with these `entries`, owns a Parquet file."""
    listed = [*entries, *_logs_above(root)] if parquet else []
    for kind, (folder, name) in _LOGS.items():
        log = re.compile(rf"/{re.escape(folder)}/{name}\Z")
        tables = {e.path[: match.start()] for e in listed if (match := log.search(e.path))}
        for table in sorted(tables):
            if any(storage.is_within(file.path, table) for file in parquet):
                relation = "is" if table == root else "holds" if table > root else "is part of"
                where = "" if table == root else f", {table}"
                raise InputError(
                    f"{root} ({role}) {relation} {kind} table{where}. That format is not read, and "
                    "its files may hold rows that were deleted or overwritten.\n"
                    "Write the table's current rows to another folder as plain Parquet."
                )


def _logs_above(root: str) -> Iterator[storage.Entry]:
    for above in storage.parents(root):
        for folder, _ in _LOGS.values():
            with suppress(StorageError):  # we may be allowed to read only the input
                yield from storage.walk(f"{above.rstrip('/')}/{folder}", recursive=False)
