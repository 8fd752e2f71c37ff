"""Models of NVIDIA cards. XLA compiles for them without a GPU, and their time is estimated."""

from dataclasses import dataclass
from functools import cache
from typing import Any

from gpu_cost import Cost, Launch
from jax.experimental import topologies

_LAUNCH_SECONDS, _WAIT_SECONDS = 2e-6, 10e-6
_USABLE_BANDWIDTH, _USABLE_TENSOR_RATE = 0.8, 0.4
_HOST_BYTES_PER_SECOND = 12e9
# For each multiprocessor. Jia and others (2019) measured this for the L2 cache of a T4.
_CACHE_BYTES_PER_CYCLE = 20
_REGISTERS = 2**16
# The threads that keep a multiprocessor busy while others wait: four warps for each scheduler.
_BUSY_THREADS = 512
_INTEGER_UNITS = 64


@dataclass(frozen=True)
class Card:
    """From NVIDIA's data sheets. Units and shared memory are per multiprocessor."""

    name: str
    capability: tuple[int, int]
    multiprocessors: int
    float64_units: int
    gigahertz: float
    gigabytes: int
    gigabytes_per_second: int
    cache_megabytes: int
    shared_kilobytes: int
    threads: int
    tera_int8_operations: int  # a second, on the tensor cores, without sparsity

    def seconds(self, cost: Cost) -> float:
        launches = (times * self._launch_seconds(one) for one, times in cost.launches.items())
        return cost.waits * _WAIT_SECONDS + sum(launches)

    def transfer_seconds(self, size: int, waits: bool) -> float:
        return size / _HOST_BYTES_PER_SECOND + waits * _WAIT_SECONDS

    def _launch_seconds(self, launch: Launch) -> float:
        cycles = self.multiprocessors * self.gigahertz * 1e9
        at_full_rate = max(
            launch.bytes / (_USABLE_BANDWIDTH * self.gigabytes_per_second * 1e9),
            launch.loaded / (_CACHE_BYTES_PER_CYCLE * cycles),
            launch.float64 / (self.float64_units * cycles),
            launch.integer / (_INTEGER_UNITS * cycles),
            launch.tensor / (_USABLE_TENSOR_RATE * self.tera_int8_operations * 1e12),
        )
        resident = min(launch.threads / self.multiprocessors, _REGISTERS / launch.registers)
        return max(_LAUNCH_SECONDS, at_full_rate / min(resident / _BUSY_THREADS, 1))


CARDS = (
    Card("T4", (7, 5), 40, 2, 1.59, 16, 320, 4, 64, 1024, 130),
    Card("A100", (8, 0), 108, 32, 1.41, 40, 1555, 40, 164, 2048, 624),
    Card("H100", (9, 0), 132, 64, 1.98, 80, 3350, 50, 228, 2048, 1979),
)


@cache
def absent_device(card: Card) -> Any:
    facts = {
        "core_count": card.multiprocessors,
        "fpus_per_core": 64,
        "clock_rate_ghz": card.gigahertz,
        "device_memory_size": card.gigabytes * 10**9,
        "memory_bandwidth": card.gigabytes_per_second * 10**9,
        "l2_cache_size": card.cache_megabytes * 2**20,
        "shared_memory_per_core": card.shared_kilobytes * 1024,
        "shared_memory_per_block_optin": (card.shared_kilobytes - 1) * 1024,
        "shared_memory_per_block": 48 * 1024,
        "threads_per_core_limit": card.threads,
        "threads_per_block_limit": 1024,
        "threads_per_warp": 32,
        "registers_per_core_limit": _REGISTERS,
        "registers_per_block_limit": _REGISTERS,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*card.capability),
    }
    described = " ".join(f"{name}: {value}" for name, value in facts.items())
    config = (
        f'gpu_device_info {{ {described} }} platform_name: "CUDA" '
        f'dnn_version_info {{ major: 9 minor: 10 }} device_description_str: "{card.name}"'
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return topology.devices[0]
