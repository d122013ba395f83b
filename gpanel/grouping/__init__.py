"""Sorting units by least squares: k-means, the Classifier-Lasso, and criteria for the number of groups."""
