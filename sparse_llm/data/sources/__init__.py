"""Selects the data files, and fetches their bytes."""
