"""Gives a CSV file's columns the types that they have in the Parquet files beside it."""

import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._errors import InputError
from nnmint_dask._io.field_notes import may_be_text
from nnmint_dask._tables.columns import is_number
from nnmint_dask._tables.identity.periods import frequency_of, periods_from_text
from nnmint_dask._tables.identity.text import as_text, is_text


def retyped(reader: pa.RecordBatchReader, model: pa.Schema, name: str) -> pa.RecordBatchReader:
    schema = pa.schema(
        _target(field, model.field(field.name)) if field.name in model.names else field
        for field in reader.schema
    )
    batches = (
        pa.record_batch([_convert(batch[f.name], f, name) for f in schema], schema=schema)
        for batch in reader
    )
    return reader if schema == reader.schema else pa.RecordBatchReader.from_batches(schema, batches)


def _target(field: pa.Field, model: pa.Field) -> pa.Field:
    """Other differences, such as float32 beside float64, are settled as between Parquet files."""
    kind = model.type.value_type if pa.types.is_dictionary(model.type) else model.type
    if is_text(kind):
        return field if pa.types.is_floating(field.type) else field.with_type(pa.string())
    is_untyped = (is_text(field.type) or may_be_text(field)) and not pa.types.is_null(kind)
    are_instants = all(getattr(one, "tz", None) for one in (field.type, kind))
    is_switch = pa.types.is_boolean(field.type) and not pa.types.is_null(kind)
    if is_untyped or are_instants or is_switch or frequency_of(model):
        return field.with_type(kind)
    return field


def _convert(values: pa.Array, field: pa.Field, name: str) -> pa.Array:
    if values.type == field.type:
        return values
    if is_text(field.type):
        return as_text(values, is_time=True)
    try:
        if frequency := frequency_of(field):
            return periods_from_text(as_text(values, is_time=True), frequency)
        if is_text(values.type) and pa.types.is_integer(field.type):
            values = pc.replace_substring_regex(values, r"\.0+$", "")  # pandas, if there are gaps
        if is_text(values.type) and is_number(field.type):
            for padded in values.filter(pc.match_substring_regex(values, r"^0\d"))[:1]:
                raise ValueError(f"'{padded}' would lose its leading zero")
        return values.cast(field.type)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, ValueError) as error:
        raise InputError(
            f"The column '{field.name}' of {name} cannot be read as {field.type}, its type in the "
            f"Parquet files ({error}).\nWrite every file with the same columns and types."
        ) from None
