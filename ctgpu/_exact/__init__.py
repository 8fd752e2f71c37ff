"""Exact tests with both margins fixed, on the host."""
