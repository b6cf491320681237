"""Exports the published result, once more as a single CSV file."""

import gzip
import io
import os
import zlib
from contextlib import AbstractContextManager, nullcontext
from typing import Any, BinaryIO, cast

import pyarrow as pa

from nnmint_dask._errors import InputError
from nnmint_dask._io.csv import write_csv
from nnmint_dask._plan.job_spec import Job
from nnmint_dask._publish.finished import Finished
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._warnings import warn


def require_replaceable(job: Job) -> None:
    """Refuse, before any work, to replace a file that the user has not asked to overwrite."""
    path = job.handling.export
    if path and not job.handling.overwrite and storage.entry(path):
        raise InputError(
            f"{path} exists. Pass {spell('overwrite', True)} to replace it, or export elsewhere."
        )


def withdraw_export(job: Job) -> None:
    """Remove the last result's copy, which a run killed after its switch would leave as current."""
    if job.handling.export and job.handling.overwrite:
        storage.remove(job.handling.export)
        storage.flush_folders([os.path.dirname(job.handling.export)])


def export_csv(job: Job, path: str, again: bool) -> None:
    """Stream the result through the client. Unless `again`, a file that exists is left alone."""

    def create() -> None:
        with storage.creating(path, durable=True) as file, _zipped(path, file, "wb") as sink:
            _write_result(job, sink)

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


def _holds_result(job: Job, path: str) -> bool:
    with storage.failing_clearly("read", path), storage.open_file(path) as file:
        try:
            with _zipped(path, file, "rb") as content:
                _write_result(job, cast(BinaryIO, _Comparison(content)))
                return not content.read(1)
        except (_Differs, EOFError, gzip.BadGzipFile, zlib.error):
            return False


def _zipped(path: str, file: Any, mode: str) -> AbstractContextManager[Any]:
    is_zipped = path.lower().endswith(".gz")
    return gzip.open(file, mode, compresslevel=6) if is_zipped else nullcontext(file)


def _write_result(job: Job, sink: BinaryIO) -> None:
    dataset = Finished.open(job.output).dataset()
    shape, reconciled = dataset.shape, job.options.added_columns
    first = [name for name in dataset.partitions if name in job.options.group]
    stored = [name for name in shape.schema.names if not name.startswith("__index_level_")]
    last = [name for name in stored if name in (*job.options.value, *reconciled)]
    names = [*first, *(name for name in stored if name not in (*first, *last)), *last]
    schema = pa.schema([(name, shape.held_type(name)) for name in names])
    tables = dataset.batches(names)
    write_csv((batch for table in tables for batch in table.to_batches()), schema, sink)
