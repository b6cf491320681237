"""`aggregate`: a bottom-level history in, and every level's out."""

import os
import tempfile
from collections.abc import Sequence
from datetime import date
from typing import Any

import narwhals as nw
import pandas as pd
import pyarrow as pa

from nnmint_dask._aggregation.parts import sum_part
from nnmint_dask._aggregation.plan import plan_aggregation
from nnmint_dask._api import keywords as kw
from nnmint_dask._errors import OptionError
from nnmint_dask._io.frames import in_memory, is_dask, wrapped
from nnmint_dask._io.table_source import TableSource
from nnmint_dask._job.job import run_to_the_end
from nnmint_dask._options import (
    AGGREGATE_OPTIONS,
    AggregateOptions,
    ClusterOptions,
    InputOptions,
    OutputOptions,
    option_names,
)
from nnmint_dask._plan.job_spec import AggregateJob
from nnmint_dask._runtime.runner import open_runner
from nnmint_dask._runtime.tasks import Task
from nnmint_dask._spelling import spell
from nnmint_dask._tables.checks import require_rows
from nnmint_dask._warnings import emitting

_NAME = "the history"


@kw.documenting(*AGGREGATE_OPTIONS)
@kw.checking_keywords()
def aggregate(
    history: Any,
    output: kw.PathName | None = None,
    *,
    structure: str | Sequence[str | Sequence[str]] = (),
    only: str | Sequence[str | Sequence[str]] = (),
    time: str = "ds",
    value: kw.ColumnNames = ("y",),
    group: kw.ColumnNames = (),
    per: kw.ColumnNames = (),
    first_day: str | date | None = None,
    id: str | None = None,
    strict: bool = False,
    where: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: kw.DecimalMark | None = None,
    date_format: str | None = None,
    overwrite: bool = False,
    format: kw.Format = "parquet",
    export: kw.PathName | None = None,
    dry_run: bool = False,
    scheduler: str | kw.DaskClient = "threads",
    workers: int | None = None,
    memory_limit: int | str | None = None,
    timeout: float = 60.0,
) -> Any:
    """Sum a bottom-level history to every level, with null in the keys that a row sums over.

    Files are published in `output`, as `nnmint aggregate` does, and a `RunReport` comes back. A
    table gives the same kind of table. Rows for one series and time are summed, and absent ones
    are zeros from a series' first row on.

    Args:
        history: A path, a list of paths or a pattern, as `reconcile_dataset` reads them. Or a
            pandas, Polars, Arrow or Dask table, which must fit in memory.
        output: The folder for the result, if `history` is files.
        where: Comparisons that pick rows of the files, such as "ds >= 2025-01-01".
        dry_run: Report the levels and rows, and write nothing.
    """
    given = dict(locals())
    del given["history"]
    if isinstance(history, str | os.PathLike | list | tuple):
        if output is None:
            raise OptionError("Pass `output`, the folder for the result.", "output")
        return run_to_the_end(AggregateJob.of(history, output, given), given)
    options, cluster = AggregateOptions.take(given), ClusterOptions.take(given)
    reading, handling = InputOptions.take(given), OutputOptions.take(given)
    for_files = {
        "output": output,
        "where": where,
        "export": export,
        "scheduler": cluster.scheduler != "threads",
    }
    for name in (name for name, is_set in for_files.items() if is_set):
        raise OptionError(
            f"{spell(name)} goes with files. Drop it, or pass the history as a path.", name
        )
    with emitting(options.strict):
        options.warn_of_unused_options()
        handling.warn_if_set(option_names(OutputOptions), "on a table")
        reading.warn_if_set(set(option_names(InputOptions)) - {"date_format"}, "on a table")
        return _aggregate_table(history, options, reading.date_format, cluster)


def _nullable(kind: pa.DataType) -> Any:
    return pd.UInt64Dtype() if kind == pa.uint64() else pd.Int64Dtype()


def _aggregate_table(
    history: Any, options: AggregateOptions, date_format: str | None, cluster: ClusterOptions
) -> Any:
    """Return the same kind of table. A lazy one is computed by the call."""
    frame = in_memory(history, _NAME)
    require_rows(len(frame))
    source = TableSource(frame.to_native(), _NAME, date_format)
    with tempfile.TemporaryDirectory(prefix="nnmint-") as scratch, open_runner(cluster) as runner:
        plan = plan_aggregation(source, options, runner, scratch)
        tasks = [
            Task(sum_part, (p, plan.index_path, options), plan.part_memory) for p in plan.parts
        ]
        tables = [table.cast(plan.shape.schema) for table in runner.gather("summing", tasks)]
    whole = pa.concat_tables(tables)
    result = nw.from_arrow(whole, backend=frame.implementation)
    if frame.implementation.is_pandas():
        # Beside nulls they would become floats, in which long numbers lose digits.
        numbered = (key for key in options.keys if pa.types.is_integer(whole[key].type))
        keys = {key: whole[key].to_pandas(types_mapper=_nullable) for key in numbered}
        result = nw.from_native(result.to_native().assign(**keys))
    if is_dask(history):
        import dask.dataframe as dd  # slow to import

        return dd.from_pandas(result.to_native(), npartitions=len(tables))
    return (
        result.lazy() if isinstance(wrapped(history, _NAME), nw.LazyFrame) else result
    ).to_native()
