"""Puts the kernels and the L1 term into transformers' models, and an edited model behind their interface."""
