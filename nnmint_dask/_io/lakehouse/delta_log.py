"""Opens the log of a Delta table with deltalake, and words its failures."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import pyarrow as pa

from nnmint_dask._errors import NnmintError, StorageError
from nnmint_dask._extras import needing
from nnmint_dask._storage import storage

DELTA_LOG = "_delta_log"
_DECORATION = re.compile(r"\x1b\[\d+m|↳|\n +0: .*", re.DOTALL)  # colours, arrows and a backtrace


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
