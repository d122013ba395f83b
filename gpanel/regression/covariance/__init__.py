"""Covariances of least-squares coefficients, which take the memberships as known."""
