"""Which files are the data, and how their bytes are fetched."""
