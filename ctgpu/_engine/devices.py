"""From a `device` argument to JAX devices, and whether a GPU would end a job sooner."""

import logging
import pkgutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ctgpu._support.checks import check_choice
from ctgpu._support.messages import Argument, Message

_GPU_PLATFORMS = ("gpu", "cuda", "rocm")
# TPUs and Apple's GPUs have no native float64.
_WITH_FLOAT64 = ("cpu", *_GPU_PLATFORMS)
_START_FAILED, _PLUGIN_FAILED = "Unable to initialize backend", "Jax plugin configuration error"
_CUDA_13_NEEDS = "CUDA 13 needs NVIDIA driver 580 or later and compute capability 7.5 or higher"
# JAX reports a plugin that fails to start only once, and then carries on without it.
_start_failures: list[str] = []
# Seconds to compile the programs of a usual job, by kernel, as `benchmarks/gpu.py` measures them.
_COMPILE_SECONDS = {
    "walk_strips": 3.0,
    "read_snapshots": 2.0,
    "use_page": 2.5,
    "weigh_together": 1.5,
    "add_cell": 1.0,
}
# Seconds to start a GPU's driver and to load programs from a cache.
_START_SECONDS = 1.0
# How many of a GPU's multiprocessors do the work of one CPU core, as estimated from a model of a
# T4, and how many a GPU is assumed to have if it does not say.
_MULTIPROCESSORS_PER_CORE, _USUAL_MULTIPROCESSORS = 10, 40
# Forecasts are rough, so a GPU must promise to take at most this share of the CPU's time.
_MARGIN = 0.8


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


class Workload(NamedTuple):
    """Rough seconds of one CPU core."""

    host: float  # work that stays on the host even with a GPU
    kernels: float


def gpu_gains(job: Workload, cores: int) -> bool:
    """Return whether a GPU would finish the job clearly sooner than the CPU.

    The host works on all its cores while the GPU runs, but the host waits for each compilation.
    """
    on_cpu = (job.host + job.kernels) / cores

    def gains(gpu_cores: float, compiling: float) -> bool:
        running = max(job.host / cores, job.kernels / gpu_cores)
        return _START_SECONDS + compiling + running < _MARGIN * on_cpu

    # Looking for a GPU starts JAX, which a job without kernels need not wait for.
    if not gains(float("inf"), 0) or (devices := find_devices(None))[0].platform == "cpu":
        return False
    multiprocessors = sum(getattr(one, "core_count", _USUAL_MULTIPROCESSORS) for one in devices)
    return gains(
        multiprocessors / _MULTIPROCESSORS_PER_CORE, max(map(_seconds_to_compile, devices))
    )


def _seconds_to_compile(device: Any) -> float:
    """The seconds to compile the kernels that neither this process nor JAX's disk cache holds."""
    from ctgpu._engine.compiling import compiled_kernels

    ready = compiled_kernels(device)
    return sum(
        seconds
        for name, seconds in _COMPILE_SECONDS.items()
        if name not in ready and not _is_on_disk(name, device)
    )


def _is_on_disk(kernel_name: str, device: Any) -> bool:
    import jax

    from ctgpu._engine.compiling import program_name

    config: Any = jax.config
    folder = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir
    pattern = f"jit_{program_name(kernel_name, device)}-*-cache"
    return bool(folder) and any(Path(folder).glob(pattern))
