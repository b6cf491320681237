"""A sheet's cells, each with its own type, in blocks of rows."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from enum import IntEnum, auto
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._io.csv.cells import Cells
from nnmint_dask._io.csv.faults import Cell
from nnmint_dask._io.csv.text_file import PADDING

_ESCAPED = re.compile(r"_x(00[01][0-9A-Fa-f])_")  # how a workbook holds control characters
_FORMAT_LITERALS = re.compile(r'"[^"]*"|[\\_*].')


class CellType(IntEnum):
    EMPTY = 0
    TEXT = auto()
    WHOLE = auto()
    FRACTION = auto()
    PERCENT = auto()
    CODE = auto()  # a whole number that is shown with leading zeros, or is too long for a float
    DAY = auto()
    MOMENT = auto()
    SWITCH = auto()
    ERROR = auto()


class SheetCell(NamedTuple):
    type: CellType
    label: str | None  # what it says as a heading or a key
    number: float = math.nan


EMPTY = SheetCell(CellType.EMPTY, None)


def sheet_cell(cell: Any, decimal_mark: str) -> SheetCell:
    """Convert one of openpyxl's cells."""
    value = cell.value
    if value is None:
        return EMPTY
    if isinstance(value, str):
        text = _ESCAPED.sub(lambda code: chr(int(code[1], 16)), value)
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        text = unicodedata.normalize("NFC", text).strip(PADDING)
        kind = CellType.ERROR if cell.data_type == "e" else CellType.TEXT
        return SheetCell(kind, text) if text else EMPTY
    if isinstance(value, bool):
        return SheetCell(CellType.SWITCH, str(value).lower())
    if isinstance(value, int | float):
        return _number(value, cell.number_format or "", decimal_mark)
    if isinstance(value, datetime):
        if value.time() != time.min:
            return SheetCell(CellType.MOMENT, value.isoformat(" "))
        value = value.date()
    return SheetCell(CellType.DAY if isinstance(value, date) else CellType.TEXT, str(value))


def _number(value: float, code: str, decimal_mark: str) -> SheetCell:
    if isinstance(value, int) or (value.is_integer() and abs(value) < 2**63):
        digits = 1 if code.strip("0") else len(code)  # the store 7 may be shown as 007
        kind = CellType.CODE if digits > 1 or abs(value) > 2**53 else CellType.WHOLE
        label = f"{int(value):0{digits}}"
    else:
        kind, label = CellType.FRACTION, repr(value).replace(".", decimal_mark)
    return SheetCell(CellType.PERCENT if _is_percent(code) else kind, label, float(value))


@lru_cache(256)
def _is_percent(code: str) -> bool:
    return "%" in _FORMAT_LITERALS.sub("", code)


@dataclass(frozen=True)
class Block:
    """Some rows. The grids have the shape (columns, rows), and the labels their order."""

    lines: NDArray[np.int64]
    labels: pa.StringArray
    types: NDArray[np.int8]
    numbers: Floats  # NaN where a cell is no number

    @classmethod
    def of(cls, rows: dict[int, list[SheetCell]]) -> "Block":
        """`rows` are by their numbers in the sheet, and may differ in length."""
        width = max(map(len, rows.values()))
        cells = [row[k] if k < len(row) else EMPTY for k in range(width) for row in rows.values()]
        return cls(
            np.array(list(rows)),
            pa.array([cell.label for cell in cells], pa.string()),
            np.array([cell.type for cell in cells], np.int8).reshape(width, -1),
            np.array([cell.number for cell in cells]).reshape(width, -1),
        )

    def widened(self, width: int, most_cells: int) -> Iterator["Block"]:
        """Yield the rows with empty cells on their right, a few at a time if those are many."""
        more = width - len(self.types)
        pieces = np.arange(len(self.lines)) // max(most_cells // width, 1)
        for piece in range(pieces[-1] + 1):
            some = self.where(pieces == piece)
            yield Block(
                some.lines,
                pa.concat_arrays([some.labels, pa.nulls(more * len(some.lines), pa.string())]),
                np.pad(some.types, ((0, more), (0, 0))),
                np.pad(some.numbers, ((0, more), (0, 0)), constant_values=np.nan),
            )

    def where(self, keep: Flags) -> "Block":
        labels = self.labels.filter(np.tile(keep, len(self.types)))
        return Block(self.lines[keep], labels, self.types[:, keep], self.numbers[:, keep])

    def cells(self, names: Sequence[str]) -> Cells:
        return Cells(self.labels, names, self.lines)

    def first(self, kind: CellType, places: list[int], names: Sequence[str]) -> Cell | None:
        """Return the first cell of a type in these columns."""
        found = self.types[places] == kind
        if not found.any():
            return None
        return self.cells(names).select(places).first(pa.array(found.ravel()))
