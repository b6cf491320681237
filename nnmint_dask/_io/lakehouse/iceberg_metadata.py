"""Finds an Iceberg table's current metadata file, without a catalog."""

import re
from contextlib import suppress

from nnmint_dask._errors import InputError, StorageError
from nnmint_dask._storage import storage

_METADATA = re.compile(r"/v?(?P<number>\d+(?=[-.]))?[^/]*\.metadata\.json(\.gz)?\Z")
_REMEDY = "Name the .metadata.json file that the table's catalog gives as current."


def metadata_file(path: str) -> str | None:
    """Return None unless `path` is a table's folder, or one of its metadata files."""
    if _METADATA.search(path):
        return path
    folder = f"{path}/metadata"
    listed = []
    with suppress(StorageError):  # a policy may open just this one file to us
        listed = [file.path for file in storage.walk(folder, recursive=False)]
    found = {file: match["number"] for file in listed if (match := _METADATA.search(file))}
    if not found:
        return None
    if f"{folder}/version-hint.text" in listed:
        hint = storage.read(f"{folder}/version-hint.text").decode(errors="replace").strip()
        for name in (hint, f"{hint}.metadata.json"):
            if f"{folder}/{name}" in found:
                return f"{folder}/{name}"
        # A hint that is a number may lag: for such tables, a file that exists is committed.
    if None in found.values():
        raise InputError(f"The metadata files of the table {path} are not numbered.\n{_REMEDY}")
    numbers = sorted((int(number), file) for file, number in found.items())
    # Two last ones come from a commit that failed. Two first ones, from a table made twice.
    for (one, file), (other, twin) in (numbers[-2:], numbers[:2]) if len(numbers) > 1 else ():
        if one == other and one in (0, numbers[-1][0]):
            raise InputError(
                f"The table {path} has both {file.rpartition('/')[2]} and "
                f"{twin.rpartition('/')[2]}, so its folder does not show what is current.\n"
                f"{_REMEDY}"
            )
    return numbers[-1][1]
