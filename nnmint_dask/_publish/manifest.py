"""The records of an output: `_manifest.json`, and the journal of a switch to a new one."""

import json
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from nnmint_dask._errors import InputError
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage

FORMAT = "nnmint-dask"
FORMAT_VERSION = 1
MANIFEST = "_manifest.json"
SUCCESS = "_SUCCESS"
_OPENING = f'{{\n "format": "{FORMAT}"'.encode()


class DamagedManifestError(InputError):
    """The manifest is empty, zero-filled, or begins as ours and cannot be read."""


@dataclass(frozen=True)
class OutputFile:
    path: str  # within the output
    rows: int
    bytes: int
    sha256: str


@dataclass(frozen=True)
class ShardedProblem:
    """An entry of the summary's `sharded`. Such problems have the first parts, in this order.

    Each has a part for every shard, and then one for its coupling rows. An empty one has no file.
    """

    name: str
    key: str
    shards: int
    coupling_rows: int
    rounds: int = 0


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """What an output holds, and what it was made from."""

    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    package_version: str
    created: str
    command: str = "reconcile"
    input: str
    other_inputs: list[str] = field(default_factory=list)
    settings: dict[str, Any]
    settings_fingerprint: str
    input_fingerprint: str
    files: list[OutputFile]
    summary: dict[str, Any]

    @property
    def is_delta(self) -> bool:
        return self.settings.get("format") == "delta"

    @property
    def sharded(self) -> list[ShardedProblem]:
        names = [f.name for f in fields(ShardedProblem)]
        return [ShardedProblem(*map(own.get, names)) for own in self.summary.get("sharded", ())]

    def encode(self) -> bytes:
        return json.dumps(asdict(self), indent=1).encode()

    @classmethod
    def decode(cls, content: bytes, path: str) -> Self:
        try:
            stored = json.loads(content)
            if stored["format"] != FORMAT:
                raise ValueError
            is_newer = stored["format_version"] > FORMAT_VERSION
            if not is_newer:
                stored["files"] = [OutputFile(**file) for file in stored["files"]]
                if any(".." in file.path.split("/") for file in stored["files"]):
                    raise ValueError
                return cls(**{f.name: stored[f.name] for f in fields(cls) if f.name in stored})
        except (ValueError, KeyError, TypeError, AttributeError):
            if _OPENING.startswith(content[: len(_OPENING)].rstrip(b"\0")):
                raise DamagedManifestError(
                    f"{path} is damaged.\nReconcile again with {spell('overwrite', True)}."
                ) from None
            raise InputError(
                f"{path} is damaged, or this program did not write it.\n"
                "Choose another folder, or remove this one and run again."
            ) from None
        raise InputError(
            f"{path} has format version {stored['format_version']}, and this version of "
            f"nnmint-dask reads up to {FORMAT_VERSION}. Upgrade it."
        )


def read_manifest(output: str) -> Manifest | None:
    path = f"{output}/{MANIFEST}"
    return Manifest.decode(storage.read(path), path) if storage.entry(path) else None


@dataclass(frozen=True)
class Journal:
    """`_staging/switch.json`: the plan of a switch, from which any run can complete it."""

    manifest: Manifest  # of the new result
    staged: list[str]  # the name within `_staging` of each of its files
    old: list[str] = field(default_factory=list)  # to remove: an earlier record listed them
    unlisted: list[str] = field(default_factory=list)  # to set aside: their record is damaged

    def encode(self) -> bytes:
        return json.dumps(vars(self) | {"manifest": self.manifest.encode().decode()}).encode()

    @classmethod
    def decode(cls, content: bytes, path: str) -> Self | None:
        """Return None if it is damaged. One without `old` replaces just the manifest's files."""
        try:
            stored = json.loads(content)
            manifest = Manifest.decode(stored["manifest"].encode(), path)
            lists = stored["staged"], stored.get("old", []), stored.get("unlisted", [])
        except (ValueError, KeyError, TypeError, AttributeError, DamagedManifestError):
            return None
        return cls(manifest, *lists) if len(lists[0]) == len(manifest.files) else None
