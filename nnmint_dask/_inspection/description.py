"""An inspection's findings in words, and the command that they call for."""

import os
import re
import shlex
from collections.abc import Sequence

import pyarrow as pa

from nnmint_dask._errors import counted
from nnmint_dask._inspection.findings import Findings
from nnmint_dask._options import CsvOptions, TableOptions, flag, option_names
from nnmint_dask._storage import storage
from nnmint_dask._tables.identity.text import is_text

_LISTED_LEVELS = 40


def describe(found: Findings) -> str:
    times = " from {} to {}".format(*found.time_range) if found.time_range else ""
    lines = [
        f"{found.input}: {counted(found.rows, 'row')} in {counted(found.files, 'file')}",
        f"{counted(found.horizons, 'horizon')}{times}, {counted(found.groups, 'group')}, "
        f"{counted(found.problems, 'problem')}",
        "",
        "Columns, and their likely roles",
        *_aligned([_column(found, field) for field in found.schema]),
    ]
    if found.levels:
        lines += ["", f"Levels in {found.levels_of}"]
        width = len(f"{found.levels[-1][1]:,}")
        lines += _aligned([(name, f"{n:>{width},}") for name, n in found.levels[:_LISTED_LEVELS]])
        if len(found.levels) > _LISTED_LEVELS:
            lines.append(f"  and {len(found.levels) - _LISTED_LEVELS:,} more")
    if found.faults or not (found.doubts or found.warnings):
        lines += ["", "Faults" if found.faults else "No faults found."]
    for fault in found.faults:
        lines.append(f"  - {fault.text}" + (f" ({shlex.join(fault.flags)})" if fault.flags else ""))
    if found.checked_problems < found.problems:
        lines.append(
            f"Only {found.checked_problems:,} of {counted(found.problems, 'problem')} were checked "
            "for duplicates and structure. Sizes, nulls and infinities were checked in all."
        )
    if found.doubts:
        lines += ["", "Doubts", *(f"  - {doubt}" for doubt in found.doubts)]
    for warning in found.warnings:
        lines += ["", f"warning: {warning}"]
    if not all(fault.flags for fault in found.faults):
        lines += ["", "Mend the faults that have no flag, then run:"]
    else:
        lines += ["", "Settle the doubts, then run:" if found.doubts else "Run:"]
    return "\n".join([*lines, f"  {shlex.join(_command(found))}"])


def _column(found: Findings, field: pa.Field) -> tuple[str, ...]:
    options, name = found.options, field.name
    roles = dict.fromkeys(options.series_columns, "key" if options.keys else "id")
    roles |= dict.fromkeys(options.group, "group") | dict.fromkeys(options.value, "value")
    role = "time" if name == options.time else roles.get(name, "carried along")
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    nulls = found.nulls.get(name)
    return name, "text" if is_text(kind) else str(kind), role, f"{nulls:,} null" if nulls else ""


def _aligned(rows: Sequence[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _command(found: Findings) -> list[str]:
    source = f"./{found.input}" if found.input.startswith("-") else found.input
    words = ["nnmint", "reconcile", source, _output_beside(source)]
    for name in ("keys", "hierarchy", "id", "group", "time", "value"):
        if (value := getattr(found.options, name)) != getattr(TableOptions, name):
            words += [flag(name), ",".join(value) if isinstance(value, tuple) else value]
    for name in option_names(CsvOptions):
        if (value := getattr(found.csv, name)) is not None:
            words += [flag(name), value]
    return words + [word for fault in found.faults for word in fault.flags]


def _output_beside(source: str) -> str:
    if os.path.basename(source.rstrip("/")) in ("", ".", ".."):
        source = storage.resolve(source)
    # Within a partitioned data set, the output would be read as more input.
    source = source.rstrip("/")
    if inner := re.fullmatch(r"(.*?[^/=])((/[^/=]+=[^/]*)+)", source):
        return f"{_output_beside(inner[1])}{inner[2]}"
    stem = re.sub(r"(?i)\.(parquet|parq|pq|csv|tsv|txt|tab)(\.gz)?$", "", source)
    return f"{stem}_reconciled"
