"""From a `device` argument to JAX devices."""

import warnings
from typing import Any

from ctgpu._support.checks import check_choice

# TPUs and Apple's GPUs have no native float64.
_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")
_START_FAILED = "Unable to initialize backend"
# JAX reports a plugin that fails to start only once, and then carries on without it.
_start_failures: list[str] = []


def check_device(device: Any) -> None:
    """Fail early on a bad `device`, even for a job that turns out to need none."""
    if device is not None:
        find_devices(device)


def find_devices(device: Any) -> list[Any]:
    """Return every local device of the kind asked for, or of the best kind for None."""
    import jax

    if isinstance(device, jax.Device):
        if device.platform not in _WITH_FLOAT64:
            raise ValueError(
                f"{device} has no float64, which p-values need to tell ties from near misses; "
                'use device="cpu"'
            )
        return [device]
    if device is None:
        gpus = _local_devices("gpu")
        if not gpus and _start_failures and _local_devices("cpu"):
            warnings.warn(
                f"running on the CPU, because {_start_failures[0]}. "
                "Set JAX_PLATFORMS=cpu to skip that plugin",
                stacklevel=2,
            )
        return gpus or find_devices("cpu")
    check_choice("device", device, ("cpu", "gpu"), alternative="a JAX device")
    if found := _local_devices(device):
        return found
    if _start_failures:
        raise ValueError(
            f"no {device.upper()} can be used, because {_start_failures[0]}. Mend the plugin or "
            "its driver, or set JAX_PLATFORMS=cpu before Python starts and use the CPU"
        )
    if device == "cpu":
        raise ValueError(
            "JAX has no CPU backend; add cpu to JAX_PLATFORMS, as in JAX_PLATFORMS=cpu"
        )
    raise ValueError(
        'device="gpu" was asked for, but JAX finds no GPU. With an NVIDIA card and driver, '
        'install the cuda13 extra (cuda for CUDA 12): pip install ".[cuda13]" in the ctgpu '
        'folder, or pip install "jax[cuda13]". Otherwise use device="cpu"'
    )


def cpus_if_any() -> list[Any]:
    return _local_devices("cpu") or find_devices(None)


def _local_devices(kind: str) -> list[Any]:
    import jax

    # The second try finds the backends that started before one failed.
    for _ in range(2):
        try:
            return list(jax.local_devices(backend=kind))
        except (RuntimeError, AssertionError) as error:
            if not str(error).startswith(_START_FAILED):
                break
            cause = str(error).removeprefix(_START_FAILED).rsplit(" (", 1)[0]
            _start_failures.append(f"JAX could not start{' '.join(['', *cause.split()])}")
    return []
