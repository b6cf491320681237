"""Checks the sums that `nnmint aggregate` wrote."""

from collections import Counter

import numpy as np

from nnmint_dask._errors import counted
from nnmint_dask._io.source import Fragment, Scanner, scan_tasks
from nnmint_dask._publish.finished import Finished
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._tables.columns import numbers_of


def history_faults(finished: Finished, runner: Runner) -> list[str]:
    tasks = scan_tasks(finished.dataset(), finished.manifest.settings["value"], _not_finite)
    counts = sum(runner.gather("checking sums", tasks), Counter[str]())
    return [f"'{name}' is not finite in {counted(n, 'row')}." for name, n in counts.items()]


def _not_finite(fragments: list[Fragment], scanner: Scanner) -> Counter[str]:
    counts = Counter[str]()
    for batch in scanner.batches(fragments):
        for name in batch.column_names:
            counts[name] += int((~np.isfinite(numbers_of(batch[name]))).sum())
    return counts
