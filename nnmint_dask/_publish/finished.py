"""Opens a finished output, for the commands that read one."""

from dataclasses import dataclass
from typing import Any

from nnmint_dask._errors import InputError
from nnmint_dask._io.footers import open_dataset
from nnmint_dask._io.listing import list_files
from nnmint_dask._io.source import Dataset
from nnmint_dask._options import ReadOptions, TableOptions
from nnmint_dask._publish.manifest import MANIFEST, SUCCESS, Manifest, read_manifest
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage


@dataclass(frozen=True)
class Finished:
    root: str
    manifest: Manifest

    @classmethod
    def open(cls, output: Any) -> "Finished":
        root = storage.resolve(output)
        if storage.entry(f"{root}/{SUCCESS}") is None:
            raise _unfinished(root, SUCCESS)
        return cls.open_unconfirmed(root)

    @classmethod
    def open_unconfirmed(cls, output: Any) -> "Finished":
        """Open an output that may lack `_SUCCESS`, to say what else is wrong with it."""
        root = storage.resolve(output)
        if (manifest := read_manifest(root)) is None:
            raise _unfinished(root, MANIFEST)
        return cls(root, manifest)

    @property
    def options(self) -> TableOptions:
        return TableOptions.take(self.manifest.settings)

    @property
    def csv(self) -> ReadOptions:
        return ReadOptions.take(self.manifest.settings)

    def dataset(self) -> Dataset:
        """Return the manifest's files. Each holds whole problems."""
        listed = {file.path: file for file in list_files(self.root, "the output", quiet=True)}
        paths = [f"{self.root}/{file.path}" for file in self.manifest.files]
        for path in set(paths) - set(listed):
            raise InputError(
                f"{path} is missing.\nReconcile again with {spell('overwrite', True)}."
            )
        return open_dataset(self.root, [(listed[path], path) for path in paths])


def _unfinished(root: str, lacking: str) -> InputError:
    return InputError(
        f"{root} is not a finished output: it has no {lacking}.\n"
        "Check the path, or run `nnmint reconcile` to the end."
    )
