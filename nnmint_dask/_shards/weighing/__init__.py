"""Finds what weights and bounds need of the whole problem, though no task holds it."""
