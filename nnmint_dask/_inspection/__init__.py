"""`nnmint inspect`: what an input holds, and the command that would reconcile it."""
