"""Run kernels: devices, workers, compiling, and the cost of a draw."""
