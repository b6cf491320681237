"""The options of a run on files."""

from dataclasses import dataclass
from typing import Any

import nnmint_dask._options.parsers as parse
from nnmint_dask._options.aggregate import AggregateOptions
from nnmint_dask._options.group import OptionGroup, define
from nnmint_dask._options.table import TableOptions
from nnmint_dask._options.where import InputOptions


@dataclass(frozen=True, kw_only=True)
class ClusterOptions(OptionGroup):
    """Where tasks run. These never change a result."""

    scheduler: Any = define(
        "threads", "threads, processes, or a tcp:// or tls:// address.", parse.scheduler, "WHERE"
    )
    workers: int | None = define(
        None, "How many tasks run at once. [default: every core or worker thread]", parse.count
    )
    memory_limit: int | None = define(
        None,
        "The memory that one worker process may use. [default: what it has]",
        parse.size,
        "SIZE",
    )
    timeout: float = define(
        60.0, "How long to wait for a scheduler, or for a usable worker.", parse.positive, "SECONDS"
    )


@dataclass(frozen=True, kw_only=True)
class OutputOptions(OptionGroup):
    """What a run does with its output folder."""

    overwrite: bool = define(False, "Replace a finished output.", parse.switch)
    format: str = define(
        "parquet",
        "Publish a folder of Parquet files, or a Delta table.",
        choices=("parquet", "delta"),
    )
    export: str | None = define(
        None, "Also write the result as one .csv or .xlsx file.", parse.path
    )
    dry_run: bool = define(False, "Give the plan, and write nothing.", parse.switch)


@dataclass(frozen=True, kw_only=True)
class GroupOutputOptions(OutputOptions):
    """The same, for a run whose groups succeed or fail one by one."""

    keep_going: bool = define(False, "Finish the good groups, and list the bad ones.", parse.switch)


JOB_OPTIONS = (TableOptions, InputOptions, GroupOutputOptions, ClusterOptions)
AGGREGATE_OPTIONS = (AggregateOptions, InputOptions, OutputOptions, ClusterOptions)
