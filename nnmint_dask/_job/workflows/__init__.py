"""Several jobs on files, run together."""
