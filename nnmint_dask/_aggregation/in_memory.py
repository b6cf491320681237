"""Aggregates a table that is in memory."""

import tempfile
from typing import Any

import narwhals as nw
import pandas as pd
import pyarrow as pa

from nnmint_dask._aggregation.parts import sum_part
from nnmint_dask._aggregation.plan import plan_aggregation
from nnmint_dask._io.frames import in_memory, is_dask, wrapped
from nnmint_dask._io.table_source import TableSource
from nnmint_dask._options import AggregateOptions, ClusterOptions
from nnmint_dask._runtime.runner import open_runner
from nnmint_dask._runtime.tasks import Task
from nnmint_dask._tables.checks import require_rows

_NAME = "the history"


def _nullable(kind: pa.DataType) -> Any:
    return pd.UInt64Dtype() if kind == pa.uint64() else pd.Int64Dtype()


def aggregate_frame(
    history: Any, options: AggregateOptions, date_format: str | None, cluster: ClusterOptions
) -> Any:
    """Return the same kind of table. A lazy one is computed by the call."""
    frame = in_memory(history, _NAME)
    require_rows(len(frame))
    source = TableSource(frame.to_native(), _NAME, date_format)
    with tempfile.TemporaryDirectory(prefix="nnmint-") as scratch, open_runner(cluster) as runner:
        plan = plan_aggregation(source, options, runner, scratch)
        tasks = [Task(sum_part, (p, plan.catalog, options), plan.part_memory) for p in plan.parts]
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
