"""What a reader knows of a column beyond its type. It is kept in the field's metadata."""

import pyarrow as pa

OR_TEXT = b"nnmint.or_text"  # its cells chose its type, so it is text if other files disagree
LOST_TYPE = b"nnmint.lost_type"  # the name of its type in Parquet, which Arrow cannot write


def may_be_text(field: pa.Field) -> bool:
    return OR_TEXT in (field.metadata or {})


def without_notes(field: pa.Field) -> pa.Field:
    stored = field.metadata or {}
    kept = {key: value for key, value in stored.items() if key not in (OR_TEXT, LOST_TYPE)}
    return field if kept == stored else field.with_metadata(kept)
