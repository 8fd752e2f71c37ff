"""Columns that are worked out from others as they are read."""
