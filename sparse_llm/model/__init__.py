"""Transformer++, and the swap of our MLP into a transformers model."""
