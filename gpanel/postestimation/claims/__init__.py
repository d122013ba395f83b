"""Claims about units that need no groups: intervals, ranks, and the distribution of their slopes."""
