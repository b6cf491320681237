"""What each override did, and whether it helped, from sums over the rows that it names."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Floats
from nnmint_dask._errors import counted
from nnmint_dask._options import TableOptions
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._review.violations import sizes_beneath

LISTED_OVERRIDES = 200  # in the text, and on the page

_TEXTS = {"line": "override_line", "override": "override", "note": "override_note"}
_EFFECTS = ("forecasts", "reconciled", "plan", "moved", "moved_beneath", "compared")
_VERDICTS = ("helped", "hurt", "made no difference", "had no actuals")
_TIE = 1e-9  # errors this close, relative to their size, differ only by rounding


@dataclass
class OverrideSums:
    """Each table has a row for each of some overrides."""

    tables: list[pa.Table] = field(default_factory=list)

    def record(self, horizons: OutputHorizons, model: int, actual: Floats | None) -> None:
        if not (is_named := horizons.is_overridden).any():
            return
        reconciled, plan = horizons.reconciled(model), horizons.plan(model)
        has_moved = horizons.masked((plan != reconciled) & ~horizons.is_sum, False).astype(float)
        beneath = (sizes_beneath(horizons, has_moved) - has_moved)[is_named]
        reconciled, plan = reconciled[is_named], plan[is_named]
        actual = np.full(len(plan), np.nan) if actual is None else actual[is_named]
        columns = {name: horizons.overrides(column) for name, column in _TEXTS.items()}
        columns |= {f"label {key}": horizons.overrides(key) for key in horizons.part.axes.row}
        columns |= {
            "forecasts": np.ones(len(plan), int),
            "reconciled": reconciled,
            "plan": plan,
            "moved": np.abs(plan - reconciled),
            "moved_beneath": beneath.astype(int),
            "compared": np.isfinite(actual).astype(int),
            "reconciled_error": np.nan_to_num(np.abs(reconciled - actual)),
            "plan_error": np.nan_to_num(np.abs(plan - actual)),
        }
        self.add(OverrideSums([_by_override([pa.table(columns)])]))

    def add(self, other: "OverrideSums") -> None:
        """Merge the tables once they have doubled, which bounds both their rows and the work."""
        self.tables += other.tables
        if self.tables and sum(map(len, self.tables)) > 2 * len(self.tables[0]):
            self.tables = [_by_override(self.tables)]

    def table(self, options: TableOptions) -> pa.Table | None:
        """Return the overrides, largest effect first. A label is null unless its rows share it."""
        if not self.tables:
            return None
        sums = _by_override(self.tables)
        # Changes that differ only by rounding go by line, and line 9 comes before line 10.
        size, line = sums["moved"].cast(pa.float32()), sums["line"]
        order = pa.table({"size": pc.negate(size), "length": pc.utf8_length(line), "line": line})
        sums = sums.take(pc.sort_indices(order, [(c, "ascending") for c in order.column_names]))
        labels = [sums[f"label {key}"].combine_chunks() for key in options.axes.row]
        compared = sums["compared"].to_numpy()
        before, after = (sums[f"{name}_error"].to_numpy() for name in ("reconciled", "plan"))
        cases = [after < before * (1 - _TIE), after > before * (1 + _TIE), compared > 0]
        return pa.table(
            {
                **{name: sums[name] for name in _TEXTS},
                "labels": pa.StructArray.from_arrays(labels, options.axes.row),
                **{name: sums[name] for name in _EFFECTS},
                "mae_reconciled": pa.array(before / compared.clip(1), mask=compared == 0),
                "mae_plan": pa.array(after / compared.clip(1), mask=compared == 0),
                "verdict": pa.array(_VERDICTS).take(np.select(cases, [0, 1, 2], 3)),
            }
        )


def _by_override(tables: list[pa.Table]) -> pa.Table:
    """Add up the numbers of each line. A text stays only if all of its rows share it."""
    table = pa.concat_tables(tables)
    number = table["line"].combine_chunks().dictionary_encode("encode").indices.to_numpy()
    first, merged = np.unique(number, return_index=True)[1], {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_large_string(column.type):
            differs = pc.not_equal(column, (own := column.take(first)).take(number)).fill_null(True)
            merged[name] = pc.if_else(np.bincount(number, differs.to_numpy()) == 0, own, None)
        else:
            merged[name] = pa.array(np.bincount(number, column.to_numpy()), column.type)
    return pa.table(merged)


def describe_verdicts(overrides: pa.Table) -> str:
    """Return, say, '3 overrides: 2 helped, 1 had no actuals'."""
    counts = {one: pc.sum(pc.equal(overrides["verdict"], one)).as_py() for one in _VERDICTS}
    verdicts = ", ".join(f"{count:,} {verdict}" for verdict, count in counts.items() if count)
    return f"{counted(len(overrides), 'override')}: {verdicts}"
