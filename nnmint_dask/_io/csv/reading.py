"""A CSV file as typed Arrow batches: one pass decides how to read it, and a second reads it."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import BinaryIO, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._errors import InputError
from nnmint_dask._io.csv.cells import BackslashEscapes, Cells, read_cells
from nnmint_dask._io.csv.dialect import Dialect, KnownColumns, find_dialect, name_columns
from nnmint_dask._io.csv.numbers import (
    DecimalSurvey,
    parse_numbers,
    parse_switches,
    without_percent_signs,
)
from nnmint_dask._io.csv.text_file import TextFile
from nnmint_dask._io.csv.times import Times, TimeSurvey
from nnmint_dask._options import ReadOptions

Result = TypeVar("Result")


@dataclass(frozen=True)
class Roles:
    """The names of a file's columns, and the places of those that are not text."""

    names: list[str]
    numbers: list[int]
    switches: list[int]
    time: int | None


@dataclass(frozen=True)
class _Observations:
    """What only the whole file can tell."""

    kept: list[int]
    decimal_mark: str
    times: Times


@dataclass(frozen=True)
class Header:
    """A file whose first lines have been read."""

    name: str
    dialect: Dialect
    names: list[str]
    blocks: Callable[[Dialect], Generator[Cells, None, None]]  # each call is one pass over the rows


def find_header(
    open_file: Callable[[], BinaryIO], name: str, columns: KnownColumns, options: ReadOptions
) -> Header:
    """`open_file` gives a fresh stream of the raw bytes at each call; `name` is for messages."""
    file = TextFile(open_file, name, options.encoding)
    dialect = find_dialect(file, columns, options.delimiter)
    names = name_columns(dialect.header, columns, name, dialect.header_line)
    return Header(name, dialect, names, lambda tried: read_cells(file, tried, names))


def read_csv(header: Header, columns: KnownColumns, options: ReadOptions) -> pa.RecordBatchReader:
    """Stream a file in bounded memory. Faults in its data are raised here, before any batch."""
    name, roles = header.name, roles_of(header, columns)
    dialect, findings = _with_escapes_settled(
        lambda tried: _survey(header, tried, roles, options, columns), header.dialect
    )

    types = dict.fromkeys(roles.numbers, pa.float64()) | dict.fromkeys(roles.switches, pa.bool_())
    if roles.time is not None:
        types[roles.time] = findings.times.type
    schema = pa.schema(
        [(roles.names[place], types.get(place, pa.string())) for place in findings.kept]
        + [(columns.line, pa.int64())] * bool(columns.line)
    )

    def batches() -> Iterator[pa.RecordBatch]:
        with closing(header.blocks(dialect)) as blocks:
            for cells in blocks:
                plain = without_percent_signs(cells, columns.percent)
                arrays = _convert(plain, roles, findings, name)
                yield pa.record_batch(arrays + [cells.lines] * bool(columns.line), schema=schema)

    return pa.RecordBatchReader.from_batches(schema, batches())


def preview_csv(header: Header) -> pa.Table:
    """Return the named columns of a file's first rows as text, without reading the rest."""
    dialect, names = header.dialect, header.names

    def first_rows(tried: Dialect) -> Cells | None:
        with closing(header.blocks(tried)) as blocks:
            return next(blocks, None)

    if (cells := _with_escapes_settled(first_rows, dialect)[1]) is None:
        raise InputError(f"{header.name} has a header but no rows.")
    return pa.table({names[k]: cells.column(k) for k, text in enumerate(dialect.header) if text})


def _with_escapes_settled(
    read: Callable[[Dialect], Result], dialect: Dialect
) -> tuple[Dialect, Result]:
    """Start again if a row, however far down, shows that backslashes escape quotes."""
    try:
        return dialect, read(dialect)
    except BackslashEscapes:
        dialect = replace(dialect, backslashes=True)
    return dialect, read(dialect)


def roles_of(header: Header, columns: KnownColumns) -> Roles:
    dialect, names = header.dialect, header.names
    places = {column: place for place, column in enumerate(names)}
    wanted = (*columns.numbers, *(columns.more_numbers(names) if columns.more_numbers else ()))
    numbers = [places[column] for column in dict.fromkeys(wanted) if column in places]
    if columns.other_numbers:
        known = set(columns.known)
        # If the id column has another name, the caller's message says more than "not a number".
        first = 1 if columns.text and places.keys().isdisjoint(columns.text) else 0
        numbers += [
            place
            for place in range(first, len(names))
            if dialect.header[place] and names[place] not in known
        ]
    switches = [places[column] for column in columns.switches if column in places]
    return Roles(names, numbers, switches, places.get(columns.time or ""))


def _survey(
    header: Header, dialect: Dialect, roles: Roles, options: ReadOptions, columns: KnownColumns
) -> _Observations:
    decimals = DecimalSurvey(header.name, options.decimal, dialect.delimiter)
    time_column = "" if roles.time is None else roles.names[roles.time]
    times = TimeSurvey(header.name, time_column, options.date_format, columns)
    named_or_filled = np.array([bool(heading) for heading in dialect.header])
    with closing(header.blocks(dialect)) as blocks:
        for cells in blocks:
            named_or_filled |= cells.grid(pc.is_valid(cells.values)).any(axis=1)
            if roles.numbers:
                decimals.see(without_percent_signs(cells.select(roles.numbers), columns.percent))
            if roles.switches:
                parse_switches(cells.select(roles.switches), header.name)
            if roles.time is not None:
                times.see(cells.select([roles.time]))
    return _Observations(np.flatnonzero(named_or_filled).tolist(), decimals.mark(), times.times())


def _convert(cells: Cells, roles: Roles, findings: _Observations, name: str) -> list[pa.Array]:
    rows = len(cells.lines)
    typed: dict[int, pa.Array] = {}

    def spread(values: pa.Array, places: list[int]) -> None:
        typed.update((place, values.slice(n * rows, rows)) for n, place in enumerate(places))

    changed = f"{name} changed while it was being read. Run again once it is complete."
    if roles.numbers:
        text = cells.select(roles.numbers).values
        numbers, unreadable = parse_numbers(text, findings.decimal_mark)
        if unreadable.true_count:
            raise InputError(changed)
        spread(numbers, roles.numbers)
    if roles.switches:
        spread(parse_switches(cells.select(roles.switches), name), roles.switches)
    if roles.time is not None:
        try:
            typed[roles.time] = findings.times.convert(cells.column(roles.time))
        except KeyError:
            raise InputError(changed) from None
    # Text is copied, since a slice would keep the text of the whole block in memory.
    return [
        typed[place] if place in typed else cells.select([place]).values for place in findings.kept
    ]
