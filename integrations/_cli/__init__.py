"""The `ctgpu` command."""
