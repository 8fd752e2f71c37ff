"""Make null tables: choose their samplers, cut the work into tasks, and drive the kernels."""
