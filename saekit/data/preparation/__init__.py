"""From an office's raw files to the columns that an estimator needs."""
