"""Refuses to read a table's files without its log. Its folder keeps rows that were dropped."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from nnmint_dask._errors import InputError, StorageError
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._warnings import warn

# The folder of each format's log, and a file that it holds.
_LOGS = {
    "a Delta Lake": ("_delta_log", r"[^/]+"),
    "an Iceberg": ("metadata", r"[^/]+\.metadata\.json(\.gz)?"),
    "a Hudi": (".hoodie", r"hoodie\.properties"),
}
# Iceberg's writers name a file by its partition, task and operation.
_ICEBERG_FILE = re.compile(r"/\d{5}-\d+-[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}[^/]*\.parquet\Z")


def refuse_tables(
    root: str, role: str, entries: Sequence[storage.Entry], parquet: Sequence[storage.Entry]
) -> None:
    """Raise if a table in or above the folder `root`, with these `entries`, owns a Parquet file."""
    # The entries of a pattern leave out the logs that lie beside its files.
    folders = {root, *(folder for file in parquet[:1] for folder in storage.parents(file.path))}
    listed = [*entries, *_logs_in(folders)] if parquet else []
    for kind, (folder, name) in _LOGS.items():
        log = re.compile(rf"/{re.escape(folder)}/{name}\Z")
        tables = {e.path[: match.start()] for e in listed if (match := log.search(e.path))}
        for table in sorted(tables):
            if any(storage.is_within(file.path, table) for file in parquet):
                relation = "is" if table == root else "holds" if table > root else "is part of"
                where = "" if table == root else f", {table}"
                remedy = f"Give that table's own folder alone. {spell('where')} picks some rows."
                if kind == "a Hudi":
                    remedy = "That format is not read. Write its current rows as plain Parquet."
                raise InputError(
                    f"{root} ({role}) {relation} {kind} table{where}, whose files may hold rows "
                    f"that were deleted or overwritten.\n{remedy}"
                )
    if named := [file.path for file in parquet if _ICEBERG_FILE.search(file.path)]:
        warn(
            "iceberg-metadata",
            f"Files in {role} are named like an Iceberg table's, and may hold deleted rows",
            count=len(named),
            example=named[0],
            remedy="Name the .metadata.json file that the table's catalog gives as current.",
        )


def _logs_in(folders: set[str]) -> Iterator[storage.Entry]:
    for above in folders:
        for folder, _ in _LOGS.values():
            with suppress(StorageError):  # we may be allowed to read only the input
                yield from storage.walk(f"{above.rstrip('/')}/{folder}", recursive=False)
