"""The public functions for tables, and their results."""
