"""The mixture of whole series, for groups with time paths."""
