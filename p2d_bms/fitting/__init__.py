"""Fitting a cell to measured logs."""
