"""From a `device` argument to JAX devices."""

from typing import Any

from ctgpu._support.checks import check_choice


def check_device(device: Any) -> None:
    """Fail early on a bad `device`, even for a job that turns out to need none."""
    if device is not None:
        find_devices(device)


def find_devices(device: Any) -> list[Any]:
    """Return every local device of the kind asked for, or of the best kind for None."""
    import jax

    if isinstance(device, jax.Device):
        return [device]
    if device is None:
        # TPUs and Apple's GPUs have no native float64.
        return find_devices("gpu" if jax.default_backend() == "gpu" else "cpu")
    check_choice("device", device, ("cpu", "gpu"), alternative="a JAX device")
    try:
        return list(jax.local_devices(backend=device))
    except RuntimeError as error:
        if device == "cpu":
            raise ValueError("JAX has no CPU backend; add cpu to JAX_PLATFORMS") from error
        raise ValueError(
            'device="gpu" was asked for, but JAX finds no GPU. With an NVIDIA card and driver, '
            'install the cuda extra: pip install ".[cuda]" in the ctgpu folder, or '
            'pip install "jax[cuda12]". Otherwise use device="cpu"'
        ) from error
