"""What a job does between opening its sources and publishing its result."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from nnmint_dask._job.run_report import RunReport
from nnmint_dask._publish.staging import Receipt


class Work(ABC):
    """It is planned, then staged unless the run is dry, and then reported."""

    @abstractmethod
    def plan(self, scratch: str, choose_part_rows: Callable[[int], int]) -> int:
        """Return the rows of the result. `choose_part_rows` turns those into a part's."""

    @abstractmethod
    def stage(self, folder: str, scratch: str, lease: str) -> list[Receipt] | None:
        """Bring every part into `folder`. Return the receipts in order, or None if some failed."""

    @abstractmethod
    def report(self, status: str) -> RunReport:
        """The job adds the time, the snapshots and the warnings."""
