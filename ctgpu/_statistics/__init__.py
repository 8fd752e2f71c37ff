"""Test statistics, written once for NumPy and JAX; effect sizes; adjustment for multiplicity."""
