"""`--export`: the published result, once more as a single CSV file."""

import gzip
import logging
from contextlib import nullcontext

import pyarrow as pa

from nnmint_dask._errors import InputError
from nnmint_dask._pipeline import storage
from nnmint_dask._pipeline.finished import Finished
from nnmint_dask._pipeline.job_spec import Job
from nnmint_dask._tables.csv import write_csv

log = logging.getLogger("nnmint_dask")


def require_replaceable(job: Job) -> None:
    """Refuse, before any work, to replace a file without leave."""
    path = job.handling.export
    if path and not job.handling.overwrite and storage.entry(path):
        raise InputError(f"{path} exists. Pass --overwrite to replace it, or export elsewhere.")


def withdraw_export(job: Job) -> None:
    """Remove the last result's copy, which a run killed after its switch would leave as current."""
    if job.handling.export and job.handling.overwrite:
        storage.remove(job.handling.export)


def export_csv(job: Job, again: bool) -> None:
    """Stream the result through the client. Unless `again`, a file that exists is left alone."""
    path = job.handling.export
    if path is None:
        return
    if not again and storage.entry(path):
        log.warning("%s exists, and is left as it is. Remove it to export again.", path)
        return
    dataset = Finished.open(job.output).dataset()
    shape, reconciled = dataset.shape, job.options.reconciled_columns
    first = [name for name in dataset.partitions if name in job.options.group]
    stored = [name for name in shape.schema.names if not name.startswith("__index_level_")]
    last = [name for name in stored if name in (*job.options.value, *reconciled)]
    names = [*first, *(name for name in stored if name not in (*first, *last)), *last]
    schema = pa.schema([(name, shape.held_type(name)) for name in names])

    def attempt() -> None:
        tables = (
            t for piece in dataset.pieces for t in piece.batches(shape, names, dataset.partitions)
        )
        with storage.creating(path) as file:
            is_zipped = path.lower().endswith(".gz")
            with gzip.open(file, "wb", compresslevel=6) if is_zipped else nullcontext(file) as sink:
                write_csv((batch for table in tables for batch in table.to_batches()), schema, sink)

    storage.retrying(attempt)
