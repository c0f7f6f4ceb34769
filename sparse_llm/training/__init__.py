"""The training loop, and what it calls: parallelism, the optimiser, checkpoints and logs."""
