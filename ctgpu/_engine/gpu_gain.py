"""Whether a whole job would end sooner on a GPU, compiling and the host's own work included."""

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
# Starting a GPU's driver, and loading programs from a cache.
_START_SECONDS = 1.0
# A GPU's multiprocessors that do the work of one CPU core: an estimate, from the model of a T4.
_MULTIPROCESSORS_PER_CORE, _USUAL_MULTIPROCESSORS = 10, 40
# Forecasts are rough, so a GPU must promise to take at most this share of the CPU's time.
_MARGIN = 0.8


class Workload(NamedTuple):
    """Rough seconds of one CPU core."""

    host: float  # which no GPU takes off it
    kernels: float


def gpu_gains(job: Workload, cores: int) -> bool:
    """The host's work goes on beside a GPU's, on all cores, but it waits for each compilation."""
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
    """For the kernels that are neither in this process nor in JAX's cache on disk."""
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
