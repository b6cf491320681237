"""Seeded example data: the trees of the paper, and a retail hierarchy."""
