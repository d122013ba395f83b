"""What every model and its results share. A new model adds its own estimator to these."""
