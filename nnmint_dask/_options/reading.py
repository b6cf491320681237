"""The options that say how a file is read."""

from dataclasses import dataclass

from nnmint_dask._options.group import OptionGroup, define

CSV_OPTIONS = ("encoding", "delimiter", "decimal", "date_format")


@dataclass(frozen=True, kw_only=True)
class ReadOptions(OptionGroup):
    """What settles an ambiguous CSV file or workbook. A file may leave no doubt by itself."""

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
    sheet: str | None = define(
        None, "The sheet to read, of a workbook that has several.", metavar="NAME"
    )
