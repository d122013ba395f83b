"""Saving and loading the state of a fit. The format is described in FORMAT.md."""
