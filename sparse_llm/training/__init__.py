"""A run, from its frozen config to its results. Read `run.py` first."""
