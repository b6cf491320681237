"""`_staging/switch.json`: the plan of a switch, from which any run can complete it."""

import json
from dataclasses import dataclass, field
from typing import Self

from nnmint_dask._publish.manifest import DamagedManifestError, Manifest


@dataclass(frozen=True)
class Journal:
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
