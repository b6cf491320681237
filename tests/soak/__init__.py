"""Random small problems with the faults of real data, against a solver in 1,200 bits."""
