"""Where and when kernels run: planning, compiling, devices and workers."""
