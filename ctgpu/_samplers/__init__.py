"""Pure JAX functions from random streams and margins to null tables."""
