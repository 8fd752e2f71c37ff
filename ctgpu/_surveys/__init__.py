"""Approximate tests for weighted and clustered samples, from the variance between clusters."""
