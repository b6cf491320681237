"""Opens a finished output, for the commands that read one."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from operator import attrgetter
from typing import Any, NamedTuple

from nnmint_dask._errors import InputError
from nnmint_dask._io.files.listing import describe_files
from nnmint_dask._io.parquet.dataset import open_dataset
from nnmint_dask._io.source import Dataset
from nnmint_dask._options import InputOptions, TableOptions
from nnmint_dask._publish import delta
from nnmint_dask._publish.contents import part_number
from nnmint_dask._publish.manifest import MANIFEST, SUCCESS, Manifest, ShardedProblem, read_manifest
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._warnings import warn


class ShardedParts(NamedTuple):
    problem: ShardedProblem
    last_part: int  # which has its coupling rows


@dataclass(frozen=True)
class Finished:
    root: str
    manifest: Manifest

    @classmethod
    def open(cls, output: Any) -> "Finished":
        root = storage.resolve(output)
        if storage.entry(f"{root}/{SUCCESS}") is None:
            raise _unfinished(root, SUCCESS)
        finished = cls.open_unconfirmed(root)
        finished.warn_of_later_commits()
        return finished

    @classmethod
    def open_unconfirmed(cls, output: Any) -> "Finished":
        """Open an output that may lack `_SUCCESS`, to say what else is wrong with it."""
        root = storage.resolve(output)
        if (manifest := read_manifest(root)) is None:
            raise _unfinished(root, MANIFEST)
        return cls(root, manifest)

    @property
    def options(self) -> TableOptions:
        if self.manifest.command != "reconcile":
            raise InputError(
                f"{self.root} holds a history that `nnmint {self.manifest.command}` wrote, and no "
                "forecasts.\nName an output of `nnmint reconcile`."
            )
        return TableOptions.take(self.manifest.settings)

    @property
    def reading(self) -> InputOptions:
        return InputOptions.take(self.manifest.settings)

    @cached_property
    def _sharded(self) -> list[ShardedParts]:
        problems = self.manifest.sharded
        ends = accumulate(problem.shards + 1 for problem in problems)
        return [ShardedParts(problem, end - 1) for problem, end in zip(problems, ends, strict=True)]

    def bundle_of(self, path: str) -> str | ShardedParts:
        """Name the files that together hold whole problems.

        Partitions by time or period cut overlapping periods into files that have the same name.
        """
        if self._sharded and (number := part_number(path)) <= self._sharded[-1].last_part:
            return self._sharded[bisect_left(self._sharded, number, key=attrgetter("last_part"))]
        return path.rpartition("/")[2] if self.manifest.settings.get("period") else path

    def has_later_commits(self) -> bool:
        return self.manifest.is_delta and not delta.holds(self.root, self.manifest)

    def warn_of_later_commits(self) -> None:
        if self.has_later_commits():
            warn(
                "table-changed",
                "The table has changed since the run, and is read as the run published it",
                example=self.root,
                remedy="Rows that were added, changed or deleted since do not count.",
            )

    def dataset(self) -> Dataset:
        """Return the manifest's files."""
        listed = {entry.path: entry for entry in storage.walk(self.root)}
        paths = [f"{self.root}/{file.path}" for file in self.manifest.files]
        for path in set(paths) - set(listed):
            raise InputError(
                f"{path} is missing.\nReconcile again with {spell('overwrite', True)}."
            )
        files = describe_files(self.root, [listed[path] for path in paths])
        return open_dataset(self.root, list(zip(files, paths, strict=True)))


def _unfinished(root: str, lacking: str) -> InputError:
    return InputError(
        f"{root} is not a finished output: it has no {lacking}.\n"
        "Check the path, or run `nnmint reconcile` to the end."
    )
