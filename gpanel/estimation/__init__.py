"""The estimators and covariances that ``fit`` chooses among, and the steps from one to the other."""
