"""Reads a hierarchy from rows: from their keys, or from a table of ids."""
