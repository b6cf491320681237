"""Runs a job: on files, on a table in memory, or on a Dask table."""
