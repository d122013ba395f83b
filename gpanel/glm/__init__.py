"""Likelihoods for binary and count outcomes: the regression with effects, its bias, and each unit's evidence."""
