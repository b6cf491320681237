"""The options of a run on files."""

from dataclasses import dataclass
from typing import Any

import nnmint_dask._options.parsers as parse
from nnmint_dask._options.group import OptionGroup, define, option_names
from nnmint_dask._options.table import TableOptions


@dataclass(frozen=True, kw_only=True)
class ReadOptions(OptionGroup):
    """What settles an ambiguous CSV file. Each is detected where the file leaves no doubt."""

    encoding: str | None = define(None, "A CSV file's encoding, such as cp1252.", metavar="NAME")
    delimiter: str | None = define(
        None, "The character between a CSV file's cells.", metavar="CHAR"
    )
    decimal: str | None = define(None, "A CSV file's decimal mark.", choices=(".", ","))
    date_format: str | None = define(
        None,
        "How a CSV file writes times: %d/%m/%Y or the like, excel, integer or text.",
        metavar="FORMAT",
    )

    def warn_of_no_csv(self) -> None:
        self.warn_if_set(option_names(ReadOptions), "where no CSV file is read")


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
    keep_going: bool = define(False, "Finish the good groups, and list the bad ones.", parse.switch)
    export: str | None = define(None, "Also write the result as one CSV file.", parse.path)
    dry_run: bool = define(False, "Give the plan, and write nothing.", parse.switch)


JOB_OPTIONS = (TableOptions, ReadOptions, OutputOptions, ClusterOptions)
