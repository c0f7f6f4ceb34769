"""The GPU's code paths, run without a GPU. They compute no values; docs/cuda.md says what they show."""
