"""The public functions for frames, and `df.ctgpu`."""
