"""Sources -> documents -> tokens -> batches."""
