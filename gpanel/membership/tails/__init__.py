"""From a statistic to its tail probability and critical value."""
