"""Each unit's own likelihood, for a binary or count outcome."""
