"""`sparse-llm bench`: the kernels beside dense PyTorch, in one run."""
