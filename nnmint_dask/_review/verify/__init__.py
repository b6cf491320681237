"""`nnmint verify`."""
