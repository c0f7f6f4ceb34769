"""A run's output: the screen, metrics.jsonl and wandb."""
