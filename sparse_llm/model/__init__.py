"""Transformer++, and the bridge to transformers."""
