"""One training step: the model on its ranks, mixed precision, compilation and the optimisers."""
