"""A path is an absolute string or a URL. Its names are separated by `/`, on Windows too."""

import os
import re
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

from nnmint_dask._errors import OptionError

_WINDOWS_ROOT = re.compile(r"[A-Za-z]:[\\/]|\\\\|//")
_ACCESS_POINT = re.compile(
    r"arn:aws[\w-]*:s3[\w-]*:[\w-]*:\d{12}:(outpost[:/][\w-]+[:/])?accesspoint[:/][\w.-]+(?=/|$)"
)


class Entry(NamedTuple):
    """A file in a listing."""

    path: str
    size: int
    version: str  # changes whenever the file is written
    modified: float  # by the storage's clock
    is_link: bool = False  # one that was not followed


def is_url(path: str) -> bool:
    return path.startswith("s3://")


def resolve(path: Any) -> str:
    """Return the path as workers need it, whatever their working folder."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise OptionError(
            f"Expected a path, not {type(path).__name__ if path != '' else 'nothing'}."
        )
    text = str(os.fspath(path)).removeprefix("file://")
    scheme, has_scheme, rest = text.partition("://")
    if not has_scheme:
        try:
            return os.path.realpath(os.path.expanduser(text)).replace(os.path.sep, "/")
        except UnicodeEncodeError:
            raise OptionError(
                f"The locale's encoding cannot hold the path {text!a}. Set PYTHONUTF8=1."
            ) from None
    if scheme not in ("s3", "s3a"):
        raise OptionError(f"Paths are local or start with s3://, not {scheme}://.")
    if re.match("[^/]*[:@]", rest) and not _ACCESS_POINT.match(rest):
        raise OptionError(
            "An s3:// path must not hold credentials or a host. "
            "Set them in AWS variables or a profile."
        )
    return f"s3://{rest.strip('/')}"


def is_within(path: str, folder: str) -> bool:
    if _WINDOWS_ROOT.match(folder):  # either separator, and either case
        return PureWindowsPath(path).is_relative_to(folder)
    return f"{path}/".startswith(f"{folder.rstrip('/')}/")


def parents(path: str) -> list[str]:
    """Return the folders above a path, nearest first, as far as its bucket or the disk's root."""
    top = ""
    if is_url(path):
        access_point = _ACCESS_POINT.match(rest := path.removeprefix("s3://"))
        top = "s3://" + (access_point[0] if access_point else rest.partition("/")[0])
    folders = []
    while path != top and (above := os.path.dirname(path)) != path:
        folders.append(path := above)
    return folders
