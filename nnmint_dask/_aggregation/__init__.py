"""Makes the history of every level from that of the bottom."""
