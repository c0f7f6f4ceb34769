"""Activation sparsity by layer, token and position."""
