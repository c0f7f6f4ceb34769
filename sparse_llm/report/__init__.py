"""Turns run folders into a table, CSV files, figures and an HTML page."""
