"""Reads files in place, a window of documents at a time."""
