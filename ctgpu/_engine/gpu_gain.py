"""Decide whether a job would end sooner on a GPU, counting compilation and the host's work."""

from pathlib import Path
from typing import Any, NamedTuple

from ctgpu._engine.discovery import find_devices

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
