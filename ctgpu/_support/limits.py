"""Sizes that the rest of the package relies on."""

# Up to this n, counts and their cross products stay exact in `numerics.py`.
MAX_N = 10**12
# Up to this n, counts fit 16 bits and log-factorials keep ten digits, so kernels take shortcuts.
SMALL_N = 2**15 - 1
# Up to this n, products of two counts are exact in float64.
EXACT_PRODUCTS_N = 2**26
MAX_CELLS = 10**6
# The items of long data, or the rows of a transposed file, that one call may take as columns.
MAX_MADE_COLUMNS = 500_000
