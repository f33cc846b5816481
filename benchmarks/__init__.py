"""Run each from the project's root, alone on the machine: `.venv/bin/python -m benchmarks.NAME`."""
