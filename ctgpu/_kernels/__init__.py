"""The functions that get compiled, the samplers in them, and what they are told."""
