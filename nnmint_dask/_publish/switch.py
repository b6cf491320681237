"""An output folder, and the switch from one result to the next."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import pyarrow as pa
import pyarrow.parquet as pq

from nnmint_dask._errors import NnmintError
from nnmint_dask._publish import delta, staging
from nnmint_dask._publish.contents import JOURNAL, SET_ASIDE, STAGING, WORK_FOLDER, Contents
from nnmint_dask._publish.lease import Lease
from nnmint_dask._publish.manifest import (
    MANIFEST,
    SUCCESS,
    Journal,
    Manifest,
    OutputFile,
    read_manifest,
)
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._storage import storage
from nnmint_dask._warnings import warn


class Output:
    """The folder that a job publishes in. `_SUCCESS` is absent while its files are exchanged."""

    def __init__(self, root: str) -> None:
        self.root, self.staging = root, f"{root}/{STAGING}"

    def warn_if_nested(self) -> None:
        """This result would be right, but readers of the outer one would take its rows too."""
        for folder in storage.parents(self.root):
            with suppress(NnmintError):  # another program's manifest, or a folder closed to us
                if read_manifest(folder):
                    warn(
                        "nested-output",
                        "The output lies within another result, whose readers will mix the two",
                        example=folder,
                        remedy="Put them side by side. Until then, runs refuse the outer folder.",
                    )

    @contextmanager
    def leased(self) -> Iterator[Lease]:
        is_new = not os.path.exists(self.root)
        try:
            with Lease(self.staging) as lease:
                yield lease
        finally:
            storage.remove_if_empty(self.staging)
            if is_new:
                storage.remove_if_empty(self.root)

    def is_intact(self, manifest: Manifest) -> bool:
        """Check the names, sizes and footers of a finished result. This needs no cluster."""
        contents = Contents.of(self.root)
        parts = {path for path in contents.listed | contents.unlisted if path.endswith(".parquet")}
        is_listed = (
            delta.holds(self.root, manifest)
            if manifest.is_delta
            else parts == {file.path for file in manifest.files}
        )
        if not is_listed:
            return False
        return not self._damaged({f"{self.root}/{file.path}": file for file in manifest.files})

    def _damaged(self, files: dict[str, OutputFile]) -> list[str]:
        verdicts = storage.for_each_file(
            lambda item: _has_footer(*item), list(files.items()), self.root
        )
        return [path for path, is_sound in zip(files, verdicts, strict=True) if not is_sound]

    def publish(self, manifest: Manifest, staged: list[str], lease: Lease) -> None:
        """Switch to a result. `staged` names its flushed files, in the manifest's order."""
        paths = [f"{self.staging}/{name}" for name in staged]
        damaged = self._damaged(dict(zip(paths, manifest.files, strict=True)))
        contents = Contents.of(self.root)
        lease.confirm()
        if damaged:
            raise NnmintError(
                f"{damaged[0]} has gone or changed since it was written, so nothing was published."
                "\nRun again: the other finished work is kept."
            )
        self._switch(manifest, staged, contents, lease, moving=staged)

    def complete_switch(self, contents: Contents, lease: Lease, runner: Runner) -> Manifest | None:
        """Finish the switch of a run that was interrupted in it, and return its manifest.

        A journal that cannot be followed stays until the next replaces it: it shows what is ours.
        """
        if (journal := contents.journal) is None:
            return None
        manifest = journal.manifest
        if SUCCESS in contents.files and contents.manifest not in (None, manifest):
            return None  # it had not begun
        is_pending = manifest.is_delta and not delta.is_committed(self.root, manifest)
        if is_pending and delta.refusal(self.root, overwrite=False):
            return None  # the table has changed since
        moving = {name for name in journal.staged if f"{STAGING}/{name}" in contents.files}
        files = {
            f"{self.staging}/{name}" if name in moving else f"{self.root}/{file.path}": file
            for name, file in zip(journal.staged, manifest.files, strict=True)
        }
        if staging.intact(files, runner) != files.keys():
            return None
        if contents.is_switched and not moving:
            self._clear_staging(lease)
        else:
            contents.warn_of_unlisted(manifest.files)
            self._switch(manifest, journal.staged, contents, lease, moving)
        return manifest

    def tidy(self) -> None:
        """Remove what a run left that was killed after `_SUCCESS`. Unpublished work stays."""
        if os.path.isdir(self.staging) or storage.walk(self.staging):
            with suppress(NnmintError), self.leased() as lease:  # it may be in use, or read-only
                if Contents.of(self.root).is_switched:
                    self._clear_staging(lease)

    def _switch(
        self,
        manifest: Manifest,
        staged: list[str],
        contents: Contents,
        lease: Lease,
        moving: Iterable[str],
    ) -> None:
        """Write the journal, remove `_SUCCESS`, exchange the files, and write the manifest.

        `_SUCCESS` comes back last. Each step is flushed before the next that relies on it, and may
        be repeated. `moving` names those of the `staged` files that are still in staging. A Delta
        table keeps its old files, and its readers see only the commit that precedes the manifest.
        """
        root, new = self.root, [file.path for file in manifest.files]
        kept = set(new)
        old, unlisted = sorted(contents.listed - kept), sorted(contents.unlisted - kept)
        if earlier := contents.journal:  # a killed run may have removed files and left the folders
            old += [path for path in earlier.old if path not in contents.files and path not in kept]
        lease.write(f"{root}/{JOURNAL}", Journal(manifest, staged, old, unlisted).encode())
        lease.remove([f"{root}/{SUCCESS}"])
        storage.flush(root)

        targets = dict(zip(staged, new, strict=True))
        moves = [(f"{self.staging}/{name}", f"{root}/{targets[name]}") for name in sorted(moving)]
        storage.for_each_file(lambda move: storage.move(*move), moves, root)
        aside = [f"{SET_ASIDE}/{path}.kept" for path in unlisted]
        for path, target in zip(unlisted, aside, strict=True):
            lease.confirm()
            storage.move(f"{root}/{path}", f"{root}/{target}")
        lease.remove([f"{root}/{path}" for path in old if path in contents.files])
        for folder in sorted(_folders_of(old + unlisted), reverse=True):
            storage.remove_if_empty(f"{root}/{folder}")
        changed = [f"{root}/{folder}" for folder in _folders_of(new + old + unlisted + aside)]
        storage.flush_folders([*changed, root, *storage.parents(root)])
        if manifest.is_delta:
            delta.commit(root, manifest, lease)

        lease.write(f"{root}/{MANIFEST}", manifest.encode())
        lease.write(f"{root}/{SUCCESS}", b"")
        self._clear_staging(lease)

    def _clear_staging(self, lease: Lease) -> None:
        names = filter(WORK_FOLDER.fullmatch, storage.subfolders(self.staging))
        lease.clear(f"{self.staging}/{name}" for name in names)
        lease.remove([f"{self.root}/{JOURNAL}"])  # last, so a rerun knows that only tidying is left


def _folders_of(paths: list[str]) -> set[str]:
    """Return every folder that holds one of these relative paths, at any depth."""
    return {folder for path in paths for folder in storage.parents(path)} - {""}


def _has_footer(path: str, file: OutputFile) -> bool:
    """Whether a file has the size, and its Parquet footer the rows, that were written."""

    def read() -> bool:
        with storage.failing_clearly("read", path), storage.open_file(path) as opened:
            if opened.size() != file.bytes:
                return False
            ending = opened.read_at(8, file.bytes - 8)
            size = min(int.from_bytes(ending[:4], "little") + 8, file.bytes)
            footer = opened.read_at(size, file.bytes - size)
        try:  # apart from reading, since Arrow raises OSError for damage too
            return bool(pq.read_metadata(pa.BufferReader(footer)).num_rows == file.rows)
        except (pa.ArrowException, OSError):
            return False

    return storage.entry(path) is not None and storage.retrying(read)
