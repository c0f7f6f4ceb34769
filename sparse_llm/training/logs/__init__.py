"""What a run tells: on the screen, in metrics.jsonl and to wandb."""
