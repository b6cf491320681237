"""Runs jobs on files, alone or as a workflow. `frames` runs one on a table."""
