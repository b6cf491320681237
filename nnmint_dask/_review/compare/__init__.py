"""`nnmint compare`: every way to reconcile, scored on past forecasts."""
