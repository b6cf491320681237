"""Brings a job's overrides to its tasks, and checks at the end that each named a row."""

from dataclasses import dataclass
from typing import Self

from nnmint_dask._io.files.listing import digest
from nnmint_dask._io.overrides import open_overrides, read_overrides
from nnmint_dask._io.source import Dataset, Fragment, Scanner, Source, scan_tasks
from nnmint_dask._options import TableOptions
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._tables.overrides.matching import Labels, nearest_labels, require_matched
from nnmint_dask._tables.overrides.table import Overrides
from nnmint_dask._tables.results import Statistics
from nnmint_dask._warnings import collecting


@dataclass(frozen=True)
class StoredOverrides:
    """Where they are. One may hold for every group and time, so each worker reads all, once."""

    dataset: Dataset | None  # None if there are no rows
    options: TableOptions
    name: str
    token: str  # a fingerprint of them
    count: int

    @classmethod
    def of(
        cls, source: Source, options: TableOptions, settings: str, runner: Runner, scratch: str
    ) -> Self:
        """Raise or warn of what they show by themselves. `settings` fingerprints the options."""
        dataset = open_overrides(
            lambda own: source.open(own, runner, scratch), options, source.name
        )
        count = len(read_overrides(dataset, options, source.name))
        return cls(dataset, options, source.name, digest(source.version, settings), count)

    def read(self) -> Overrides:
        with collecting():  # planning has warned
            return read_overrides(self.dataset, self.options, self.name)

    def require_matched(self, statistics: Statistics, forecasts: Dataset, runner: Runner) -> None:
        """`statistics` are those of all parts."""

        def search(wanted: Labels) -> list[Labels]:
            tasks = scan_tasks(forecasts, wanted, _nearest_labels, wanted, self.options.time)
            return runner.gather("looking for near spellings", tasks)

        if not (is_matched := statistics.is_matched(self.count)).all():
            require_matched(self.read(), is_matched, search)


def _nearest_labels(
    fragments: list[Fragment], scanner: Scanner, wanted: Labels, time: str
) -> Labels:
    return nearest_labels(scanner.batches(fragments), wanted, time)
