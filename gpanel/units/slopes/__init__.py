"""Each unit's own regression and its noise."""
