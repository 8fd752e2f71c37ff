"""The functions that get compiled, and what they are told."""
