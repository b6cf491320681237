"""Variances and covariances, from structure and residuals."""
