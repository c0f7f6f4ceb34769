"""Builds, opens, checks and calls the kernel libraries."""
