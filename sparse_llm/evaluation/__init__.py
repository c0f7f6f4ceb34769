"""lm-eval, sparsity analysis, reports and benchmarks."""
