"""The public model and results for binary and count outcomes."""
