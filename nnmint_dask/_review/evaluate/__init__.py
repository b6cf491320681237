"""`nnmint evaluate`."""
