"""Least squares at given memberships: cross-products, OLS, 2SLS and their covariances."""
