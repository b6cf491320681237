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
AZURE_URL = re.compile(
    r"abfs://[^/@:]+(?P<at>@(?P<account>[a-z0-9]+)\.(dfs|blob)\.core\.windows\.net)?(?=/|$)"
)
_SCHEMES = {
    **dict.fromkeys(("s3", "s3a"), "s3"),
    **dict.fromkeys(("gs", "gcs"), "gs"),
    **dict.fromkeys(("abfs", "abfss", "az"), "abfs"),
}


class Entry(NamedTuple):
    """A file in a listing."""

    path: str
    size: int
    version: str  # changes whenever the file is written
    modified: float  # by the storage's clock
    is_link: bool = False  # one that was not followed


def is_url(path: str) -> bool:
    return path.startswith(("s3://", "gs://", "abfs://"))


def resolve(path: Any) -> str:
    """Return the path as workers need it, whatever their working folder."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        given = "nothing" if isinstance(path, str) else type(path).__name__
        raise OptionError(f"Expected a path, not {given}.")
    text = str(os.fspath(path)).removeprefix("file://")
    scheme, has_scheme, rest = text.partition("://")
    if not has_scheme:
        try:
            return os.path.realpath(os.path.expanduser(text)).replace(os.path.sep, "/")
        except UnicodeEncodeError:
            raise OptionError(
                f"The locale's encoding cannot hold the path {text!a}. Set PYTHONUTF8=1."
            ) from None
    if scheme not in _SCHEMES:
        raise OptionError(
            f"Paths are local or start with s3://, gs:// or abfs://, not {scheme}://."
        )
    url = f"{_SCHEMES[scheme]}://{rest.strip('/')}"
    has_host = re.match("[^/]*[:@]", rest) and not (
        _ACCESS_POINT.match(rest) or AZURE_URL.match(url)
    )
    if has_host or not rest.strip("/") or (url.startswith("abfs") and re.search("[?&]sig=", rest)):
        raise OptionError(
            f"A path that starts with {scheme}:// names a bucket or container, and must not hold "
            "credentials or a host. Set those in the environment."
        )
    return url


def is_within(path: str, folder: str) -> bool:
    if _WINDOWS_ROOT.match(folder):  # either separator, and either case
        return PureWindowsPath(path).is_relative_to(folder)
    return f"{path}/".startswith(f"{folder.rstrip('/')}/")


def parents(path: str) -> list[str]:
    """Return the folders above a path, nearest first, as far as its bucket or the disk's root."""
    top = ""
    if is_url(path):
        scheme, _, rest = path.partition("://")
        access_point = _ACCESS_POINT.match(rest)
        top = f"{scheme}://" + (access_point[0] if access_point else rest.partition("/")[0])
    folders = []
    while path != top and (above := os.path.dirname(path)) != path:
        folders.append(path := above)
    return folders
