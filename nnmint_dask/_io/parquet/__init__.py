"""Parquet files, from their footers to their rows."""
