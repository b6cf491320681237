"""The options of a run on files."""

from dataclasses import dataclass
from typing import Any

import nnmint_dask._options.parsers as parse
from nnmint_dask._errors import OptionError, suggest
from nnmint_dask._options.aggregate import AggregateOptions
from nnmint_dask._options.group import OptionGroup, define
from nnmint_dask._options.table import TableOptions
from nnmint_dask._options.where import InputOptions
from nnmint_dask._spelling import spell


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
    """The same, for a run whose groups succeed or fail one by one, and may be sharded."""

    keep_going: bool = define(False, "Finish the good groups, and list the bad ones.", parse.switch)
    shard_by: str | None = define(
        None,
        "Spread each problem over the workers by this key. [default: only one that fits no "
        "worker, by the key that couples least]",
        metavar="KEY",
    )

    def check_sharding(self, options: TableOptions) -> None:
        if self.shard_by is None:
            return
        if obstacle := options.obstacle_to_sharding:
            raise OptionError(
                f"{spell('shard_by')} does not combine with {obstacle}. Drop one of them.",
                "shard_by",
            )
        if self.shard_by not in options.keys:
            raise OptionError(
                f"{spell('shard_by')} must be one of {spell('keys')}, not '{self.shard_by}'. "
                f"{suggest(self.shard_by, options.keys)}",
                "shard_by",
            )


JOB_OPTIONS = (TableOptions, InputOptions, GroupOutputOptions, ClusterOptions)
AGGREGATE_OPTIONS = (AggregateOptions, InputOptions, OutputOptions, ClusterOptions)
