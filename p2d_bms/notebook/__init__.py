"""`read_log` and `fit` for notebooks and scripts. docs/reference/python.md describes them."""
