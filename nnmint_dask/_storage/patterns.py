"""Paths with wildcards: `*`, `?` and `[…]` within a name, and `**` for any number of folders."""

import glob
import os
import re
from fnmatch import fnmatchcase
from itertools import takewhile

from nnmint_dask._storage import storage

_WILDCARD = re.compile(r"[*?]|\[.+\]")


def is_pattern(path: str) -> bool:
    """A name such as `sales [final]` stands for itself if there is one."""
    return _WILDCARD.search(path) is not None and not _exists(path)


def _exists(path: str) -> bool:
    if not storage.is_url(path):
        return os.path.lexists(path)
    return storage.entry(path) is not None or bool(storage.walk(path))


def fixed_folder(pattern: str) -> str:
    """Return the folder that holds every match."""
    folders = [pattern, *storage.parents(pattern)]
    return next((folder for folder in folders if not is_pattern(folder)), folders[-1])


def matches(pattern: str) -> list[str]:
    """Return the files and folders that match, in order."""
    folder = fixed_folder(pattern).rstrip("/")
    rest = pattern.removeprefix(f"{folder}/")
    if storage.is_url(pattern):
        from fsspec.utils import glob_translate

        # Within a name, two stars mean what one does. A folder that matches is read whole.
        rest = re.sub(r"(?<=[^/])\*\*+|\*\*+(?=[^/])", "*", rest).removesuffix("/**")
        paths = {
            p for file in storage.walk(folder) for p in (file.path, *storage.parents(file.path))
        }
        inner = [path.removeprefix(f"{folder}/") for path in paths if path.startswith(f"{folder}/")]
        found = list(filter(re.compile(glob_translate(rest)).match, inner))
    else:
        found = glob.glob(rest, root_dir=folder or "/", recursive=True)
    return sorted({f"{folder}/{name.replace(os.path.sep, '/').rstrip('/')}" for name in found})


def overlap(path: str, read: str) -> bool:
    """Whether `path` lies in, holds or could match what is `read`, which may be a pattern."""
    if storage.is_within(path, read) or storage.is_within(read, path):
        return True
    patterns = takewhile(lambda name: name != "**", read.split("/"))
    pairs = zip(path.split("/"), patterns, strict=False)
    fits = all(name == pattern or fnmatchcase(name, pattern) for name, pattern in pairs)
    return fits and is_pattern(read)
