"""The Transformer++ that the trainer runs, and that you may edit (docs/method.md)."""
