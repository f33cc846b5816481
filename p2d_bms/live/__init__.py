"""Stepper and Estimator, their samples and estimates: the only holders of state."""
