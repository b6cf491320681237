"""One problem in shards: each solves its own rows, and a search finds the coupling multipliers."""
