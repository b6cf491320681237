"""An output folder: whose it is, and the switch from one result to the next."""

import json
import os
import re

from nnmint_dask._errors import InputError, NnmintError
from nnmint_dask._pipeline import storage
from nnmint_dask._pipeline.lease import Lease
from nnmint_dask._pipeline.manifest import MANIFEST, SUCCESS, Manifest, read_manifest
from nnmint_dask._pipeline.sources import for_each_file, is_hidden

STAGING = "_staging"
_JOURNAL = "switch.json"
_PART = re.compile(r"part-\d{5,}-[0-9a-f]{12}\.parquet")
_STAGED = re.compile(rf"{STAGING}/(\.?lease-\w+\.json.*|\.?switch\.json.*|[0-9a-f]{{32}}/.*)")
_LEFT_BY_SYSTEMS = (".DS_Store", ".gitkeep", ".keep")


def part_name(number: int, result: str) -> str:
    """Names depend on the result's fingerprint, so a reader never takes one result for another."""
    return f"part-{number:05}-{result[:12]}.parquet"


def is_read_as_data(relative: str) -> bool:
    return relative.endswith(".parquet") and not is_hidden(relative)


class Output:
    def __init__(self, root: str) -> None:
        self.root, self.staging = root, f"{root}/{STAGING}"
        self._journal = f"{self.staging}/{_JOURNAL}"

    def files(self) -> dict[str, storage.Entry]:
        """Return every file, by its path within the output."""
        return {e.path.removeprefix(f"{self.root}/"): e for e in storage.walk(self.root)}

    def require_ours(self) -> None:
        """Refuse a folder in which publishing would mix with, or replace, somebody's files."""
        if storage.entry(self.root):
            raise InputError(f"The output {self.root} is a file. Name a folder.")
        has_manifest = read_manifest(self.root) is not None
        for relative in self.files():
            name = os.path.basename(relative)
            if _PART.fullmatch(name) or _STAGED.fullmatch(relative) or name in _LEFT_BY_SYSTEMS:
                continue
            is_partial = relative.startswith(f".{MANIFEST}.")
            if is_read_as_data(relative) or not (has_manifest or is_partial):
                raise InputError(
                    f"The output {self.root} holds {relative}, which this program did not write."
                    "\nChoose another folder, or move that away."
                )

    def has_every_file(self, manifest: Manifest) -> bool:
        found = self.files()
        return all(f.path in found and found[f.path].size == f.bytes for f in manifest.files)

    def publish(self, manifest: Manifest, staged: list[str], lease: Lease) -> None:
        """Switch to the result whose files are `staged`, in the manifest's order."""
        moves = [path.removeprefix(f"{self.staging}/") for path in staged]
        journal = {"manifest": manifest.encode().decode(), "staged": moves}
        lease.confirm()
        sizes = {found.path: found.size for found in storage.walk(self.staging)}
        for path, file in zip(staged, manifest.files, strict=True):
            if sizes.get(path) != file.bytes:
                raise NnmintError(
                    f"{path} has gone or changed since it was written, so nothing was published."
                    "\nRun again: the other finished work is kept."
                )
        storage.write(self._journal, json.dumps(journal).encode())
        storage.remove(f"{self.root}/{SUCCESS}")
        self._switch(manifest, moves, lease)

    def complete_switch(self, lease: Lease) -> Manifest | None:
        """Finish the switch of a run that was interrupted in it, and return its manifest."""
        if storage.entry(self._journal) is None:
            return None
        found = self.files()
        try:
            journal = json.loads(storage.read(self._journal))
            manifest = Manifest.decode(journal["manifest"].encode(), self._journal)
            moves = list(zip(journal["staged"], manifest.files, strict=True))
        except (ValueError, KeyError, TypeError):
            moves = []
        sizes = {path: entry.size for path, entry in found.items()}
        is_whole = bool(moves) and all(
            sizes.get(f"{STAGING}/{name}", sizes.get(file.path)) == file.bytes
            for name, file in moves
        )
        # While _SUCCESS stands, the switch has either not begun or is over.
        if is_whole and SUCCESS in found and read_manifest(self.root) == manifest:
            self.clear_staging()
            return manifest
        if SUCCESS in found or not is_whole:
            storage.remove(self._journal)
            return None
        names = [name if f"{STAGING}/{name}" in found else None for name, _ in moves]
        self._switch(manifest, names, lease)
        return manifest

    def _switch(
        self, manifest: Manifest, staged: list[str] | list[str | None], lease: Lease
    ) -> None:
        moves = [(name, f.path) for name, f in zip(staged, manifest.files, strict=True) if name]

        def move(names: tuple[str, str]) -> None:
            storage.move(f"{self.staging}/{names[0]}", f"{self.root}/{names[1]}")

        for_each_file(move, moves, self.root)
        lease.confirm()
        current = {file.path for file in manifest.files}
        old = [p for p in self.files() if p not in current and _PART.fullmatch(os.path.basename(p))]
        old = [path for path in old if not is_hidden(path)]
        for_each_file(lambda path: storage.remove(f"{self.root}/{path}"), old, self.root)
        for folder in old:
            while folder := os.path.dirname(folder):
                storage.remove_if_empty(f"{self.root}/{folder}")
        storage.write(f"{self.root}/{MANIFEST}", manifest.encode())
        lease.confirm()
        storage.write(f"{self.root}/{SUCCESS}", b"")
        self.clear_staging()

    def clear_staging(self) -> None:
        for name in storage.subfolders(self.staging):
            if _STAGED.fullmatch(f"{STAGING}/{name}/"):
                storage.remove_tree(f"{self.staging}/{name}")
        storage.remove(self._journal)  # last, so that a rerun knows that only tidying is left
