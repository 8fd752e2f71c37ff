"""From a `device` argument to JAX devices, and whether a job is large enough for a GPU."""

import logging
import pkgutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ctgpu._support.checks import check_choice
from ctgpu._support.messages import Argument, Message

_GPU_PLATFORMS = ("gpu", "cuda", "rocm")
# TPUs and Apple's GPUs have no native float64.
_WITH_FLOAT64 = ("cpu", *_GPU_PLATFORMS)
_START_FAILED, _PLUGIN_FAILED = "Unable to initialize backend", "Jax plugin configuration error"
_CUDA_13_NEEDS = "CUDA 13 needs NVIDIA driver 580 or later and compute capability 7.5 or higher"
# JAX reports a plugin that fails to start only once, and then carries on without it.
_start_failures: list[str] = []
# A GPU takes work whose kernels would need both this many seconds of one core, which repay its
# compiling on a small machine, and this many seconds of all cores.
_LEAST_CORE_SECONDS, _LEAST_SECONDS = 40, 2


def check_device(device: Any) -> None:
    """Fail early on a bad `device`, even for a job that turns out to need no device."""
    if device not in (None, "cpu"):
        find_devices(device)


def is_cpu(device: Any) -> bool:
    """Whether a task with this device runs on a CPU. This does not start JAX."""
    return device in (None, "cpu") or getattr(device, "platform", None) == "cpu"


def find_devices(device: Any) -> list[Any]:
    """Return every local device of the kind asked for, or of the best kind for None."""
    import jax

    if isinstance(device, jax.Device):
        if device.platform not in _WITH_FLOAT64:
            raise ValueError(
                Message(
                    f"{device} has no float64, which p-values need to tell ties from near misses; "
                    "use ",
                    Argument("device", "cpu"),
                )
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
    if devices := _local_devices(device):
        return devices
    raise ValueError(_why_missing(device))


def _why_missing(kind: str) -> str:
    if _start_failures:
        return (
            f"no {kind.upper()} can be used, because {_start_failures[0]}. Mend the plugin or its "
            "driver, or set JAX_PLATFORMS=cpu before Python starts and use the CPU. "
            f"{_CUDA_13_NEEDS}"
        )
    if kind == "cpu":
        return "JAX has no CPU backend; add cpu to JAX_PLATFORMS, as in JAX_PLATFORMS=cpu"
    if not (plugins := _installed_plugins()):
        fix = (
            "With an NVIDIA card and driver, install the cuda13 extra (cuda for CUDA 12): "
            'pip install ".[cuda13]" in the ctgpu folder, or pip install "jax[cuda13]"'
        )
    elif not _are_gpus_allowed():
        fix = "JAX_PLATFORMS leaves GPUs out, so unset it before Python starts"
    else:
        # The plugin found no card, or failed before ctgpu was called.
        fix = (
            f"Its plugin {', '.join(plugins)} is installed, so check the card with nvidia-smi, "
            'and see what python -c "import jax; jax.devices()" reports'
        )
    return Message(
        Argument("device", "gpu"),
        f" was asked for, but JAX finds no GPU. {fix}. {_CUDA_13_NEEDS}. Otherwise use ",
        Argument("device", "cpu"),
    )


def _are_gpus_allowed() -> bool:
    import jax

    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    return not platforms or any(name in platforms for name in _GPU_PLATFORMS)


def _installed_plugins() -> list[str]:
    """List JAX's plugins. If there are any, JAX has already imported their namespace package."""
    folders = getattr(sys.modules.get("jax_plugins"), "__path__", [])
    return [module.name for module in pkgutil.iter_modules(folders)]


def cpus_if_any() -> list[Any]:
    return _local_devices("cpu") or find_devices(None)


def first_device(device: Any) -> Any:
    """The JAX device on which a task runs its kernels. None stands for the CPU."""
    if device is None:
        return cpus_if_any()[0]
    return find_devices(device)[0] if isinstance(device, str) else device


def _local_devices(kind: str) -> list[Any]:
    import jax

    # The second try finds the backends that started before one failed.
    for _ in range(2):
        try:
            with _noting_plugin_failures():
                return list(jax.local_devices(backend=kind))
        except (RuntimeError, AssertionError) as error:
            if not str(error).startswith(_START_FAILED):
                break
            cause = str(error).removeprefix(_START_FAILED).rsplit(" (", 1)[0]
            _start_failures.append(f"JAX could not start{' '.join(['', *cause.split()])}")
    return []


@contextmanager
def _noting_plugin_failures() -> Iterator[None]:
    """JAX only logs the error of a plugin that cannot be imported or initialised."""

    def note(record: logging.LogRecord) -> bool:
        # JAX logs while it handles the error, and not always with the error attached.
        error = sys.exception()
        if error and str(record.msg).startswith(_PLUGIN_FAILED) and _are_gpus_allowed():
            plugin = f"its plugin {next(iter(record.args))}" if record.args else "a plugin"
            cause = " ".join(str(error).split()).rstrip(".")
            _start_failures.append(f'JAX could not load {plugin}: "{cause}"')
        return True

    logger = logging.getLogger("jax._src.xla_bridge")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)


def is_worth_a_gpu(kernel_seconds: float, cores: int) -> bool:
    """`kernel_seconds` is the forecast for one CPU core, and each GPU stands beside `cores`."""
    return bool(kernel_seconds >= max(_LEAST_CORE_SECONDS, _LEAST_SECONDS * cores))


def has_gpu() -> bool:
    """This starts JAX."""
    return bool(find_devices(None)[0].platform != "cpu")
