"""Formulas, written once for NumPy and JAX, and what the observed tables alone give."""
