"""Exports the published result, once more as a single CSV file or workbook."""

import gzip
import io
import os
import zlib
from contextlib import AbstractContextManager, nullcontext
from datetime import datetime
from typing import Any, BinaryIO, cast

import pyarrow as pa

from nnmint_dask._errors import InputError
from nnmint_dask._io.csv import write_csv
from nnmint_dask._io.excel.export import require_fit, write_workbook
from nnmint_dask._io.files.kinds import is_workbook
from nnmint_dask._plan.job_spec import FileJob
from nnmint_dask._publish.finished import Finished
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._warnings import warn


def require_replaceable(job: FileJob) -> None:
    """Refuse, before any work, to replace a file that the user has not asked to overwrite."""
    path = job.handling.export
    if path and not job.handling.overwrite and storage.entry(path):
        raise InputError(
            f"{path} exists. Pass {spell('overwrite', True)} to replace it, or export elsewhere."
        )


def require_exportable(job: FileJob, rows: int) -> None:
    if job.handling.export and is_workbook(job.handling.export):
        require_fit(job.handling.export, rows)


def withdraw_export(job: FileJob) -> None:
    """Remove the last result's copy, which a run killed after its switch would leave as current."""
    if job.handling.export and job.handling.overwrite:
        storage.remove(job.handling.export)
        storage.flush_folders([os.path.dirname(job.handling.export)])


def export_result(job: FileJob, path: str, again: bool) -> None:
    """Stream the result through the client. Unless `again`, a file that exists is left alone."""

    def create() -> None:
        with storage.creating(path, durable=True) as file, _zipped(path, file, "wb") as sink:
            _write_result(job, path, sink)

    if again or not storage.entry(path):
        storage.retrying(create)
    elif not storage.retrying(lambda: _holds_result(job, path)):
        warn(
            "export-kept",
            f"The {spell('export')} file differs from the result, and was left as it is",
            example=path,
            remedy="Remove it and run again, or export elsewhere.",
        )


class _Differs(Exception):
    pass


class _Comparison(io.RawIOBase):
    """A sink that raises as soon as it is given other bytes than a file has."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def write(self, content: Any) -> int:
        if self._file.read(len(content)) != content:
            raise _Differs
        return len(content)


def _holds_result(job: FileJob, path: str) -> bool:
    with storage.failing_clearly("read", path), storage.open_file(path) as file:
        try:
            with _zipped(path, file, "rb") as content:
                _write_result(job, path, cast(BinaryIO, _Comparison(content)))
                return not content.read(1)
        except (_Differs, EOFError, gzip.BadGzipFile, zlib.error):
            return False


def _zipped(path: str, file: Any, mode: str) -> AbstractContextManager[Any]:
    is_zipped = path.lower().endswith(".gz")
    return gzip.open(file, mode, compresslevel=6) if is_zipped else nullcontext(file)


def _write_result(job: FileJob, path: str, sink: BinaryIO) -> None:
    finished = Finished.open(job.output)
    dataset = finished.dataset()
    shape = dataset.shape
    first = [name for name in dataset.partitions if name in job.options.group]
    stored = [name for name in shape.schema.names if not name.startswith("__index_level_")]
    last = [name for name in stored if name in job.figure_columns]
    names = [*first, *(name for name in stored if name not in (*first, *last)), *last]
    batches = (batch for table in dataset.batches(names) for batch in table.to_batches())
    if is_workbook(path):
        require_fit(path, sum(fragment.rows for fragment in dataset.fragments), len(names))
        created = datetime.fromisoformat(finished.manifest.created)
        write_workbook(batches, names, job.label_columns, created, sink)
    else:
        write_csv(batches, pa.schema([(name, shape.held_type(name)) for name in names]), sink)
