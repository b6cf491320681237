"""BPV within limits, where a series is at its lower bound, free, or at its upper bound."""
