"""What an output folder holds, and which of it we can show that we wrote."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from nnmint_dask._errors import InputError, NnmintError
from nnmint_dask._io.files.kinds import is_hidden
from nnmint_dask._io.lakehouse.delta import DELTA_LOG
from nnmint_dask._publish.manifest import (
    MANIFEST,
    SUCCESS,
    DamagedManifestError,
    Journal,
    Manifest,
    OutputFile,
    read_manifest,
)
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._warnings import warn

STAGING = "_staging"
JOURNAL = f"{STAGING}/switch.json"
SET_ASIDE = "_unlisted"
WORK_FOLDER = re.compile("[0-9a-f]{32}")  # within STAGING
_STAGED = re.compile(
    rf"{STAGING}/(\.?(lease-\w+|switch)\.json.*|(lease-)?{WORK_FOLDER.pattern}/.*)"
)
_PART = re.compile(r"(?:[^/]+=[^/]*/)*part-\d{5,}-(?P<result>[0-9a-f]{12})\.parquet")
_HALF_WRITTEN = re.compile(rf"\.({MANIFEST}|{SUCCESS})\.[0-9a-f]{{8}}\.partial")
_OF_A_NESTED_RESULT = re.compile(rf"(.+?)/({MANIFEST}|{_STAGED.pattern})")
_LEFT_BY_SYSTEMS = (".DS_Store", ".gitkeep", ".keep")


def part_name(number: int, result: str) -> str:
    """Names depend on the result's fingerprint, so a reader never takes one result for another."""
    return f"part-{number:05}-{result[:12]}.parquet"


def is_part(path: str) -> bool:
    return _PART.fullmatch(path) is not None


def part_number(path: str) -> int:
    return int(path.rpartition("/")[2].split("-")[1])


@dataclass(frozen=True)
class Contents:
    """Paths are within the output. No link is followed to find them."""

    files: dict[str, storage.Entry]
    manifest: Manifest | None  # None also if it is damaged
    journal: Journal | None
    listed: set[str]  # files that the manifest or the journal lists: these alone may be removed
    unlisted: set[str]  # files of a result whose manifest or journal is damaged

    @classmethod
    def of(cls, root: str) -> Self:
        """Refuse a folder in which publishing would mix with, or replace, somebody's files."""
        if storage.entry(root):
            raise InputError(f"The output {root} is a file. Name a folder.")
        with suppress(NnmintError):  # another run's switch may have fallen within the first look
            return cls._read(root)
        return cls._read(root)

    @classmethod
    def _read(cls, root: str) -> Self:
        entries = storage.walk(root, follow_links=False)
        files = {entry.path.removeprefix(f"{root}/"): entry for entry in entries}
        manifest, journal, damaged = None, None, 0
        try:
            manifest = read_manifest(root)
        except DamagedManifestError:
            damaged += 1
        if JOURNAL in files:
            journal = Journal.decode(storage.read(files[JOURNAL].path), files[JOURNAL].path)
            damaged += journal is None

        listed = set(filter(_HALF_WRITTEN.fullmatch, files))
        if _is_table(files):
            _require_our_table(root, files)
            return cls(files, manifest, journal, listed, set())  # earlier versions need their files
        listed.update(file.path for file in (manifest.files if manifest else ()))
        if journal:
            listed.update(journal.old, (file.path for file in journal.manifest.files))
        unlisted = set(journal.unlisted if journal else ())
        others = files.keys() - listed - unlisted
        results = {path: part["result"] for path in others if (part := _PART.fullmatch(path))}
        if len(set(results.values())) <= damaged:  # a record accounts for one result
            unlisted.update(results)

        is_ours = MANIFEST in files or any(map(_STAGED.fullmatch, files))
        for path in sorted(others - unlisted, key=lambda p: (not p.endswith(MANIFEST), p)):
            if other := _obstacle(path, files[path], is_ours):
                raise InputError(
                    f"The output {root} holds {other}, which this program did not write as part "
                    "of this folder's result.\nChoose another folder, or move that away."
                )
        return cls(files, manifest, journal, listed & files.keys(), unlisted & files.keys())

    def require_format(self, root: str, format: str) -> None:
        """Readers of the one format would mistake what the other leaves in a folder."""
        record = self.journal.manifest if self.journal else self.manifest
        is_delta = _is_table(self.files) or (record is not None and record.is_delta)
        if (is_delta or record or self.unlisted) and is_delta != (format == "delta"):
            held, option = ("a Delta table", "delta") if is_delta else ("Parquet files", "parquet")
            raise InputError(
                f"The output {root} holds {held}.\n"
                f"Pass {spell('format', option)}, or choose another folder."
            )

    @property
    def is_switched(self) -> bool:
        """Whether there is a journal, and its switch has reached `_SUCCESS`."""
        is_current = self.journal is not None and self.journal.manifest == self.manifest
        return is_current and SUCCESS in self.files

    def warn_of_unlisted(self, new: list[OutputFile]) -> None:
        if kept := self.unlisted - {file.path for file in new}:
            warn(
                "unlisted-files",
                f"The output's record of its files was damaged, so they go to {SET_ASIDE}/",
                count=len(kept),
                example=min(kept),
                remedy="Delete them if you do not need them.",
            )


def _is_table(files: Iterable[str]) -> bool:
    return any(path.startswith(f"{DELTA_LOG}/") for path in files)


def _require_our_table(root: str, files: dict[str, storage.Entry]) -> None:
    links = [path for path in files if files[path].is_link and path.startswith(STAGING)]
    if links or not (MANIFEST in files or JOURNAL in files):
        raise InputError(
            f"The output {root} holds {f'the link {links[0]}' if links else 'a Delta table'}, "
            "which this program did not write.\nChoose another folder, or move that away."
        )


def _obstacle(path: str, file: storage.Entry, is_ours: bool) -> str | None:
    """Describe a file that stands in the way. Notes and hidden files may stay beside a result."""
    if file.is_link and (path in (STAGING, SET_ASIDE) or _STAGED.fullmatch(f"{path}/")):
        return f"the link {path}"
    if _STAGED.fullmatch(path) or path.rpartition("/")[2] in _LEFT_BY_SYSTEMS:
        return None
    if (nested := _OF_A_NESTED_RESULT.fullmatch(path)) and not is_hidden(nested[1]):
        return f"another result, in {nested[1]}"
    if is_ours and is_hidden(path):
        return None
    if file.is_link and storage.entry(file.path) is None:
        return f"the link {path}"
    return path if not is_ours or path.endswith(".parquet") or _is_parquet(file) else None


def _is_parquet(file: storage.Entry) -> bool:
    """Arrow reads every file that is not hidden, whatever its name."""
    with suppress(NnmintError):  # then readers fail on it too, and mix nothing in
        return (file.is_link or file.size > 0) and storage.read(file.path, 0, 4) == b"PAR1"
    return False
