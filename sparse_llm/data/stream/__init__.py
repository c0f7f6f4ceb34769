"""Turns documents into batches, in an order that can be resumed at any world size."""
