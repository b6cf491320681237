"""Block principal pivoting. Start with `algorithm.py`."""
