"""Checks an output's files against its manifest, and that the sums of `aggregate` are finite."""

import hashlib
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from nnmint_dask._errors import counted
from nnmint_dask._io.files.kinds import is_hidden
from nnmint_dask._io.source import Fragment, Scanner, scan_tasks
from nnmint_dask._publish.finished import Finished
from nnmint_dask._publish.manifest import SUCCESS, OutputFile
from nnmint_dask._runtime.tasks import Runner, Task, batched
from nnmint_dask._storage import storage
from nnmint_dask._tables.columns import numbers_of

_BYTES_PER_TASK = 128 * 2**20
_CHUNK_BYTES = 16 * 2**20


def check_files(finished: Finished, runner: Runner) -> tuple[list[str], list[OutputFile]]:
    """Return what is wrong, and the files that are as the manifest describes them."""
    root, manifest = finished.root, finished.manifest
    stored = {entry.path.removeprefix(f"{root}/"): entry for entry in storage.walk(root)}
    faults, present = [], []
    if SUCCESS not in stored:
        faults.append(f"{SUCCESS} is missing, so the run did not finish publishing.")
    for file in manifest.files:
        if file.path not in stored:
            faults.append(f"{file.path} is missing.")
        elif (size := stored[file.path].size) != file.bytes:
            faults.append(f"{file.path} has {size:,} bytes, and the manifest says {file.bytes:,}.")
        else:
            present.append(file)
    if finished.has_later_commits():
        faults.append("The Delta table's current files are not the manifest's: it has changed.")
    # Readers of a table pass over the files that its log does not list.
    for path in (
        () if manifest.is_delta else sorted(stored.keys() - {file.path for file in manifest.files})
    ):
        # Arrow reads every file that is not hidden, and a glob every one with this ending.
        if not is_hidden(path) or path.endswith(".parquet"):
            faults.append(f"{path} is not in the manifest, and readers would take it for data.")
    listed, written = sum(file.rows for file in manifest.files), manifest.summary.get("rows", 0)
    if listed != written:
        faults.append(f"The manifest lists {counted(listed, 'row')}; the run wrote {written:,}.")

    runner.require_visible([f"{root}/{file.path}" for file in present[:1]])
    packed = batched(present, (file.bytes for file in present), _BYTES_PER_TASK)
    tasks = [Task(_content_faults, (root, files), 2 * _CHUNK_BYTES) for files in packed]
    verdicts = [verdict for some in runner.gather("checking files", tasks) for verdict in some]
    intact = [file for file, fault in zip(present, verdicts, strict=True) if fault is None]
    return [*faults, *filter(None, verdicts)], intact


def _content_faults(root: str, files: list[OutputFile]) -> list[str | None]:
    return [_content_fault(f"{root}/{file.path}", file) for file in files]


def _content_fault(path: str, file: OutputFile) -> str | None:
    checksum = hashlib.sha256()
    with storage.failing_clearly("read", path), storage.open_file(path) as opened:
        while chunk := opened.read(_CHUNK_BYTES):
            checksum.update(chunk)
        if checksum.hexdigest() != file.sha256:
            return f"{file.path} has changed: its sha256 is not the manifest's."
        try:
            rows = pq.read_metadata(opened).num_rows
        except pa.ArrowInvalid:
            return f"{file.path} is not Parquet."
    if rows != file.rows:
        return f"{file.path} has {counted(rows, 'row')}, and the manifest says {file.rows:,}."
    return None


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
