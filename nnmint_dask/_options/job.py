"""The options of a run on files."""

from dataclasses import dataclass
from typing import Any

import nnmint_dask._options.parsers as parse
from nnmint_dask._errors import OptionError, suggest
from nnmint_dask._options.aggregate import AggregateOptions
from nnmint_dask._options.group import OptionGroup, Section, define
from nnmint_dask._options.reading import InputOptions
from nnmint_dask._options.solver import refusal
from nnmint_dask._options.table import MAX_KEYS, TableOptions
from nnmint_dask._spelling import spell


@dataclass(frozen=True, kw_only=True)
class ClusterOptions(OptionGroup):
    """Where tasks run. These never change a result."""

    scheduler: Any = define(
        Section.CLUSTER,
        "threads",
        '"threads", "processes", or the tcp:// or tls:// address of a Dask cluster.',
        parse.scheduler,
        "WHERE",
        details='Or a Dask `Client`. With "processes", make the call under '
        '`if __name__ == "__main__":`.',
    )
    workers: int | None = define(
        Section.CLUSTER,
        None,
        "How many tasks run at once.",
        parse.count,
        unset="every core or worker thread",
    )
    memory_limit: int | None = define(
        Section.CLUSTER,
        None,
        'The memory that one worker process may use, in bytes or as "4GB".',
        parse.size,
        "SIZE",
        unset="what it has",
    )
    timeout: float = define(
        Section.CLUSTER,
        60.0,
        "How many seconds to wait for a scheduler, or for a usable worker.",
        parse.positive,
        "SECONDS",
    )


@dataclass(frozen=True, kw_only=True)
class OutputOptions(OptionGroup):
    """What a run does with its output folder."""

    export: str | None = define(
        Section.OUTPUT, None, "Also write the result as one .csv or .xlsx file.", parse.path
    )
    overwrite: bool = define(Section.OUTPUT, False, "Replace a finished output.", parse.switch)
    dry_run: bool = define(
        Section.OUTPUT, False, "Report what the run would do, and write nothing.", parse.switch
    )
    format: str = define(
        Section.OUTPUT,
        "parquet",
        'Publish a folder of "parquet" files, or a "delta" table.',
        choices=("parquet", "delta"),
    )


@dataclass(frozen=True, kw_only=True)
class GroupOutputOptions(OutputOptions):
    """The same, for a run whose groups succeed or fail one by one, and may be sharded."""

    keep_going: bool = define(
        Section.OUTPUT,
        False,
        "Finish the good groups before failing with a list of the bad ones. Nothing is published, "
        "but the next run reuses the work.",
        parse.switch,
    )
    shard_by: str | None = define(
        Section.CLUSTER,
        None,
        "Spread each problem over the workers by this one of --keys or, with --id-separator, by a "
        'part of the ids, such as "part 2".',
        metavar="KEY",
        unset="only a problem that fits no worker, by the key that couples least",
    )

    def check_sharding(self, options: TableOptions) -> None:
        if self.shard_by is None:
            return
        if obstacle := options.obstacle_to_sharding:
            raise refusal(spell("shard_by"), obstacle, "shard_by")
        keys, named = options.keys, f"one of {spell('keys')}"
        if options.id_separator:
            keys, named = tuple(f"part {k + 1}" for k in range(MAX_KEYS)), "a part of the ids"
        if self.shard_by not in keys:
            raise OptionError(
                f"{spell('shard_by')} must be {named}, not '{self.shard_by}'. "
                f"{suggest(self.shard_by, keys)}",
                "shard_by",
            )


# Within a section, the help lists the options in this order.
JOB_OPTIONS = (GroupOutputOptions, TableOptions, InputOptions, ClusterOptions)
AGGREGATE_OPTIONS = (OutputOptions, AggregateOptions, InputOptions, ClusterOptions)
