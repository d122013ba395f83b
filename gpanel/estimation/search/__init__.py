"""Only a released import path. The search is in :mod:`gpanel.grouping.kmeans`."""
