"""BPV on a block of draws, side by side. Start with `solver.py`."""
