"""Running a log through an estimator, here or in a daemon, and keeping the score."""
