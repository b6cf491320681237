"""Predicts the memory of a task, and what a worker can give."""

from pathlib import Path

import psutil

from nnmint_dask._options import TableOptions

PROCESS_BYTES = 350 * 2**20  # Python, the libraries and the kernels
_USABLE_SHARE = 0.8  # Dask pauses a worker beyond this
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

# Bytes, fitted to the peaks that `python -m benchmarks memory` measures.
_PER_ROW = 40  # identities, row numbers, and the encoded file
_PER_ROW_AND_VALUE = 32
_PER_SERIES = 200  # the catalog, and the solver's vectors
_PER_SERIES_AND_KEY = 8
_PER_RESIDUAL_SERIES = 100
_COPIES_OF_FACTOR = 2.6  # the residuals as read, U, and the solver's rows for aggregates
_COPIES_OF_CORE = 8  # periods × periods


def predict_memory(
    options: TableOptions, rows: int, row_bytes: float, series: int, periods: int, history: int
) -> int:
    """Return the peak of a task with `rows`, whose largest problem has `series`.

    `history` is the number of series whose `periods` residuals it holds.
    """
    models = len(options.value)
    need = rows * (2 * row_bytes + _PER_ROW + _PER_ROW_AND_VALUE * models)
    need += series * (_PER_SERIES + _PER_SERIES_AND_KEY * len(options.series_columns))
    if options.needs_residuals:
        need += history * _PER_RESIDUAL_SERIES * models
    if options.needs_residuals and options.weights != "wls_var":
        copies = _COPIES_OF_FACTOR + (1 if options.fixed else 0)
        need += 8 * periods * (max(history, series) * models * copies + periods * _COPIES_OF_CORE)
    return int(need)


def task_allowance(limit: int) -> int:
    """Return what the tasks of a process with this limit may take together."""
    return max(int(limit * _USABLE_SHARE) - PROCESS_BYTES, 0)


def limit_for(need: int) -> int:
    """Return the smallest worker that allows a task."""
    return int((need + PROCESS_BYTES) / _USABLE_SHARE) + 1


def machine_memory() -> int:
    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def format_bytes(count: int) -> str:
    return f"{count / 1e9:,.2f} GB" if count >= 1e9 else f"{count / 1e6:,.0f} MB"
