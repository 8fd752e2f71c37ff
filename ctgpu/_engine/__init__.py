"""Compilation, padding, chunking and devices."""
