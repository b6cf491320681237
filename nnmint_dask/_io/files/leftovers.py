"""What a spreadsheet leaves in a table: an earlier run's results, and broken formulas."""

import re
from collections.abc import Collection, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn

_RESULT = re.compile(r"(.+?)_(reconciled(?:_q[\d_]+)?|units|draws)")
_ERROR_VALUES = pa.array(
    ["#REF!", "#N/A", "#NAME?", "#VALUE!", "#DIV/0!", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"]
)


def earlier_results(
    names: Sequence[str], values: Collection[str], columns: KnownColumns
) -> list[str]:
    """Return the columns that a run added for these values, unless they now have a role."""
    results, reconciled = [], set()
    for name in names:
        if (match := _RESULT.fullmatch(name)) and match[1] in values:
            if match[2].startswith("reconciled"):
                reconciled.add(match[1])
            # A run adds its columns last, so a sales_units further left is the user's own.
            if match[1] in reconciled and name not in columns.known:
                results.append(name)
    return results


def without_earlier_results(
    rows: pa.RecordBatchReader, columns: KnownColumns, name: str
) -> pa.RecordBatchReader:
    if not (results := earlier_results(rows.schema.names, columns.numbers, columns)):
        return rows
    for result in results:
        warn(
            "earlier-results",
            "An earlier run's results are replaced, so edits to them do not count",
            example=f"'{result}' in {name}",
            remedy=f"Make edits in the forecasts, or name the edited column with {spell('value')}.",
        )
    schema = pa.schema(field for field in rows.schema if field.name not in results)
    return pa.RecordBatchReader.from_batches(schema, (b.drop_columns(results) for b in rows))


def warn_of_error_values(batch: pa.RecordBatch, columns: KnownColumns, name: str) -> None:
    """As text, such as in a sheet that was saved as CSV, they might be meant."""
    for field in batch.schema:
        if field.name in (*columns.text, columns.time) and field.type == pa.string():
            marked = batch[field.name].filter(pc.starts_with(batch[field.name], "#"))
            for value in _ERROR_VALUES.filter(pc.is_in(_ERROR_VALUES, marked)).to_pylist():
                warn(
                    "error-value",
                    "A label looks like a formula's error, and is read as an ordinary value",
                    example=f"'{value}' in column '{field.name}' of {name}",
                    remedy="Correct the cell, or rename the value if it is meant.",
                )
