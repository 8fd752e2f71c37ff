"""Formulas, written once for NumPy and JAX, and the figures that need only the observed tables."""
