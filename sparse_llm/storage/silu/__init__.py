"""A ReLU model written as a SiLU one, and the way back."""
