"""What an inspection finds."""

from dataclasses import dataclass, field

import pyarrow as pa

from nnmint_dask._options import InputOptions, TableOptions
from nnmint_dask._warnings import RunWarning

UNKNOWN_HIERARCHY = "HIERARCHY"  # stands in the command until the user names the table
VARYING_CAUTION = "Check for a lost file first: the flag is for series that really come and go."


@dataclass(frozen=True)
class Fault:
    text: str
    flags: tuple[str, ...] = ()  # none if only a change to the data helps


@dataclass
class Findings:
    inputs: tuple[str, ...]  # as the user wrote them
    files: int
    rows: int
    schema: pa.Schema
    nulls: dict[str, int]  # of the columns that were read
    options: TableOptions
    reading: InputOptions
    horizons: int
    time_range: tuple[str, str] | None
    groups: int
    problems: int
    base_quantiles: dict[str, float]  # the columns that the command draws from
    checked_problems: int = 0
    levels_of: str = ""  # the problem whose levels are listed
    levels: list[tuple[str, int]] = field(default_factory=list)
    kinds: list[tuple[str, ...]] = field(default_factory=list)  # of period, as lines of a table
    stretches: list[tuple[str, ...]] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # about the roles that were guessed
    warnings: list[RunWarning] = field(default_factory=list)
