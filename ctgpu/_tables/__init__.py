"""Observed tables on the host: validation, storage and identity."""
