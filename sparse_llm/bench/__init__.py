"""`sparse-llm bench`: benchmarks the kernels against dense PyTorch, side by side in one process."""
