"""Finds an Iceberg table's current metadata file, without a catalog."""

import gzip
import json
import re
from collections import Counter
from contextlib import suppress
from typing import Any

from nnmint_dask._errors import InputError, StorageError
from nnmint_dask._storage import storage
from nnmint_dask._warnings import warn

_UUID = r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"  # which may start with eight digits
_METADATA = re.compile(rf"/v?(?P<number>(?!{_UUID})\d+(?=[-.]))?[^/]*\.metadata\.json(\.gz)?\Z")
_REMEDY = "Name the .metadata.json file that the table's catalog gives as current."


def metadata_file(path: str) -> str | None:
    """Return None unless `path` is a table's folder, or one of its metadata files."""
    if _METADATA.search(path):
        return path
    listed = {}
    with suppress(StorageError):  # a policy may open just this one file to us
        listed = {file.path: file for file in storage.walk(f"{path}/metadata", recursive=False)}
    found = {file: match["number"] for file in listed if (match := _METADATA.search(file))}
    if not found:
        return None
    hint, numbers = "", {file: int(number) for file, number in found.items() if number}
    if (hint_file := f"{path}/metadata/version-hint.text") in listed:
        hint = storage.read(hint_file).decode(errors="replace").strip()
    names = (f"{path}/metadata/{name}" for name in (hint, f"{hint}.metadata.json"))
    if (current := next((name for name in names if name in found), None)) is None:
        # A hint that is a number may lag: such a table commits by giving a file the next number.
        if not numbers or (len(numbers) < len(found) and not hint.isdecimal()):
            raise InputError(f"The metadata files of the table {path} are not numbered.\n{_REMEDY}")
        *earlier, current = sorted(numbers, key=numbers.__getitem__)
        if earlier and numbers[earlier[-1]] == numbers[current]:  # one is of a commit that failed
            raise _unclear(path, earlier[-1], current, "")
    about = _described(current)
    newest = max(found, key=lambda file: listed[file].modified)
    for other in sorted({newest, *_first_and_twins(numbers)} - {current}):
        if len({about.get("table-uuid"), _described(other).get("table-uuid")} - {None}) > 1:
            raise _unclear(path, other, current, ", with different table-uuids")
    _warn_if_left_behind(path, about, listed[newest].modified)
    return current


def read_metadata(file: str) -> str:
    content = storage.read(file)
    return (gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content).decode()


def _described(file: str) -> dict[str, Any]:
    """Damage to the current file is reported when it is opened. Others may go at any time."""
    with suppress(StorageError, OSError, EOFError, ValueError, TypeError):
        return dict(json.loads(read_metadata(file)))
    return {}


def _first_and_twins(numbers: dict[str, int]) -> list[str]:
    """Return the few files, of maybe thousands, that would show a table made twice."""
    counts = Counter(numbers.values())
    telling = min(counts, default=0), min((n for n in counts if counts[n] > 1), default=0)
    return [file for file, number in numbers.items() if number in telling]


def _unclear(path: str, one: str, other: str, detail: str) -> InputError:
    return InputError(
        f"The table {path} has both {one.rpartition('/')[2]} and {other.rpartition('/')[2]}"
        f"{detail}, so its folder does not show what is current.\n{_REMEDY}"
    )


def _warn_if_left_behind(path: str, about: dict[str, Any], modified: float) -> None:
    """The commit that sets `write.metadata.path` may itself go there, and leave no trace here."""
    location = str(about.get("location")).rstrip("/")
    folder = (about.get("properties") or {}).get("write.metadata.path", f"{location}/metadata")
    signs = []
    if not folder.rstrip("/").endswith((f"{location}/metadata", _bare(f"{path}/metadata"))):
        signs = [f"write.metadata.path is {folder}"]
    elif location.endswith(_bare(path)):  # the times of a copy's files tell nothing
        with suppress(StorageError):
            data = storage.walk(f"{path}/data")
            signs = [f"{file.path} is newer" for file in data if file.modified > modified]
    if signs:
        warn(
            "iceberg-metadata",
            "The metadata in an Iceberg table's folder may not be its latest",
            example=signs[0],
            remedy=_REMEDY,
        )


def _bare(path: str) -> str:
    return path.rpartition("://")[2]
