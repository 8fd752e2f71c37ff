"""The functions that get compiled, with their samplers and the types of their inputs."""
