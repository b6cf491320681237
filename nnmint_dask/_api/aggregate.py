"""`aggregate`: a bottom-level history in, and every level's out."""

import os
from collections.abc import Sequence
from datetime import date
from typing import Any

from nnmint_dask._aggregation.in_memory import aggregate_frame
from nnmint_dask._api.keywords import (
    ColumnNames,
    DaskClient,
    DecimalMark,
    Format,
    PathName,
    checking_keywords,
)
from nnmint_dask._api.running import run_to_the_end
from nnmint_dask._errors import OptionError
from nnmint_dask._options import (
    AggregateOptions,
    ClusterOptions,
    InputOptions,
    OutputOptions,
    option_names,
)
from nnmint_dask._plan.job_spec import AggregateJob
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import emitting


@checking_keywords()
def aggregate(
    history: Any,
    output: PathName | None = None,
    *,
    structure: str | Sequence[str | Sequence[str]] = (),
    only: str | Sequence[str | Sequence[str]] = (),
    time: str = "ds",
    value: ColumnNames = ("y",),
    group: ColumnNames = (),
    per: ColumnNames = (),
    first_day: str | date | None = None,
    id: str | None = None,
    strict: bool = False,
    where: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
    date_format: str | None = None,
    overwrite: bool = False,
    format: Format = "parquet",
    export: PathName | None = None,
    dry_run: bool = False,
    scheduler: str | DaskClient = "threads",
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
        structure: The keys. "/" nests and "," crosses, as in "region/store,category/item".
        only: The levels to write, such as ["total", "store", "region,category", "bottom"].
        time: The time column.
        value: The columns to sum.
        group: Columns that no level sums over, such as a country.
        per: Kinds of period, such as ["day", "week", "month"]. The result has whole periods of
            each, and a column `period`.
        first_day: Any day on which periods start. None is Mondays, and January.
        id: The name of a column to add, with an id for each series such as "North/*/milk".
        strict: Raise `InputError` in place of any `NnmintWarning`, before anything is published.
        where: Comparisons that pick rows of the files, such as "ds >= 2025-01-01".
        sheet: The sheet to read, of a workbook that has several.
        encoding: The encoding of CSV files, such as "cp1252". This and the next three are detected
            where a file leaves no doubt.
        delimiter: The character between the cells of CSV files.
        decimal: The decimal mark of CSV files, "." or ",".
        date_format: How CSV files write times: "%d/%m/%Y" or the like, "excel", "integer" or
            "text".
        overwrite: Replace a finished output.
        format: Publish a folder of "parquet" files, or a "delta" table.
        export: Also write the result as one .csv or .xlsx file, at this path.
        dry_run: Report the levels and rows, and write nothing.
        scheduler: "threads", "processes", a tcp:// or tls:// address, or a Dask `Client`.
        workers: How many tasks run at once. None uses every core or worker thread.
        memory_limit: What one worker process may use, in bytes or as "4GB". None uses what it has.
        timeout: How many seconds to wait for a scheduler, or for a usable worker.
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
        return aggregate_frame(history, options, reading.date_format, cluster)
