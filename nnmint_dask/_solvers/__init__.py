"""BPV, PCG and SGP, their linear solves, and the optimality check."""
