"""Options, the two drivers, the choice of the number of groups, and warnings. Start at ``soft.py``."""
