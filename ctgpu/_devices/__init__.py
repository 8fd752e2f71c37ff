"""Where kernels run: devices, compiling for them, threads and clusters."""
