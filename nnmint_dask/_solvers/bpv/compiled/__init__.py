"""The loop of `algorithm.py` for a diagonal W, compiled whole with its steps."""
