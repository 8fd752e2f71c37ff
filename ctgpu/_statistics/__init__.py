"""Test statistics, written once for NumPy on the host and for JAX in the kernels."""
