"""Picks some rows of an input, and skips the files that hold none."""
