"""What an inspection finds, in words too, and the command that it calls for."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from nnmint_dask._errors import counted
from nnmint_dask._io.files.listing import name_of
from nnmint_dask._io.schema import decoded_type
from nnmint_dask._options import InputOptions, TableOptions, option_names
from nnmint_dask._review.commands import flags_for, reconcile_command
from nnmint_dask._tables.identity.text import is_text
from nnmint_dask._warnings import RunWarning

UNKNOWN_HIERARCHY = "HIERARCHY"  # stands in the command until the user names the table
VARYING_CAUTION = "Check for a lost file first: the flag is for series that really come and go."
_LISTED_LEVELS = 40
_ROLES = (
    "keys",
    "hierarchy",
    "id",
    "id_separator",
    "group",
    "time",
    "value",
    "sample",
    "base_quantiles",
)
_BOUNDS = ("lower", "upper")
_PERIODS = ("period", "period_label", "partial")
_METHOD = ("weights", "robust", "quantiles", "match_point")
_LISTED_PERIODS = 10  # kinds, or overlaps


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
    overlaps: list[tuple[str, ...]] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # about the roles that were guessed
    warnings: list[RunWarning] = field(default_factory=list)


def describe(findings: Findings) -> str:
    times = " from {} to {}".format(*findings.time_range) if findings.time_range else ""
    horizons = counted(findings.horizons, "period" if findings.options.period else "horizon")
    lines = [
        f"{name_of(findings.inputs)}: {counted(findings.rows, 'row')} in "
        f"{counted(findings.files, 'file')}",
        f"{horizons}{times}, {counted(findings.groups, 'group')}, "
        f"{counted(findings.problems, 'problem')}",
        "",
        "Columns, and their likely roles",
        *_aligned([_column(findings, field) for field in findings.schema]),
    ]
    lines += _listing("Kinds of period", findings.kinds, _LISTED_PERIODS)
    title = "Stretches of periods that overlap, each solved as one"
    lines += _listing(title, findings.overlaps, _LISTED_PERIODS)
    if findings.levels:
        width = len(f"{findings.levels[-1][1]:,}")
        levels = [(name, f"{n:>{width},}") for name, n in findings.levels]
        lines += _listing(f"Levels in {findings.levels_of}", levels, _LISTED_LEVELS)
    if findings.faults or not (findings.doubts or findings.warnings):
        lines += ["", "Faults" if findings.faults else "No faults found."]
    for fault in findings.faults:
        lines.append(f"  - {fault.text}" + (f" ({shlex.join(fault.flags)})" if fault.flags else ""))
    if findings.checked_problems < findings.problems:
        lines.append(
            f"Only {findings.checked_problems:,} of {counted(findings.problems, 'problem')} "
            "were checked for duplicates and structure. "
            "Sizes, nulls and infinities were checked in all."
        )
    if findings.doubts:
        lines += ["", "Doubts", *(f"  - {doubt}" for doubt in findings.doubts)]
    for warning in findings.warnings:
        lines += ["", f"warning: {warning}"]
    if not all(fault.flags for fault in findings.faults):
        lines += ["", "Mend the faults that have no flag, then run:"]
    else:
        lines += ["", "Settle the doubts, then run:" if findings.doubts else "Run:"]
    return "\n".join([*lines, f"  {shlex.join(_command(findings))}"])


def _listing(title: str, rows: Sequence[tuple[str, ...]], most: int) -> list[str]:
    more = [f"  and {len(rows) - most:,} more"] if len(rows) > most else []
    return ["", title, *_aligned(rows[:most]), *more] if rows else []


def _column(findings: Findings, field: pa.Field) -> tuple[str, ...]:
    options, name = findings.options, field.name
    roles = {column: f"quantile {p:g}" for column, p in findings.base_quantiles.items()}
    roles |= dict.fromkeys(options.axes.sample, "sample") | dict.fromkeys(
        options.axes.period, "period"
    )
    roles |= dict.fromkeys(options.axes.series, "id") | dict.fromkeys(options.keys, "key")
    roles |= dict.fromkeys(options.group, "group") | dict.fromkeys(options.value, "value")
    if bounds := [option for option, column in options.bound_columns.items() if column == name]:
        roles[name] = f"{' and '.join(bounds)} bound"
    role = "time" if name == options.time else roles.get(name, "carried along")
    kind, nulls = decoded_type(field.type), findings.nulls.get(name)
    return name, "text" if is_text(kind) else str(kind), role, f"{nulls:,} null" if nulls else ""


def _aligned(rows: Sequence[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _command(findings: Findings) -> list[str]:
    names = (*_ROLES, *_BOUNDS, *(_PERIODS if findings.options.period else ()), *_METHOD)
    flags = flags_for(findings.options, names) + flags_for(
        findings.reading, option_names(InputOptions)
    )
    mending = [word for fault in findings.faults for word in fault.flags]
    return [*reconcile_command(findings.inputs), *flags, *mending]
