"""Run kernels: devices, workers, compiling, and the cutting of draws into tasks."""
