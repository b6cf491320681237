"""`nnmint report`."""
