"""From run folders to a table, CSV files, figures and a page."""
