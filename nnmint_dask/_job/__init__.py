"""Runs a job on files. `frames` runs one on a table, and `workflows` several together."""
