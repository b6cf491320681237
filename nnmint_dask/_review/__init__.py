"""Reads a finished output: verifies it, scores it against actuals, and reports on it."""
