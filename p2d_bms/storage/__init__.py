"""Checkpoints, recordings and their migrations."""
