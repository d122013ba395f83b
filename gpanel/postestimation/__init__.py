"""What is computed from a finished fit: tests, predictions, the likelihood, and the units' own slopes."""
