"""The paper's two gradient projection solvers."""
