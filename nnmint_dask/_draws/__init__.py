"""Makes joint draws of a problem, reconciles each, and takes their quantiles."""
