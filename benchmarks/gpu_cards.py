"""Two NVIDIA cards that are not there: XLA compiles for them, and a model estimates their time."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from gpu_cost import Cost, cost_of
from jax.experimental import topologies

from ctgpu._engine import compiling, running, workers
from ctgpu._engine.compiling import Machine, kernel_settings
from ctgpu._engine.workers import LocalWorkers
from ctgpu._support.threads import is_one_job

_LAUNCH_SECONDS, _WAIT_SECONDS = 2e-6, 10e-6
_USABLE_BANDWIDTH = 0.8
_HOST_BYTES_PER_SECOND = 12e9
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

    def seconds(self, cost: Cost) -> float:
        cycles = self.multiprocessors * self.gigahertz * 1e9
        return cost.waits * _WAIT_SECONDS + sum(
            times
            * max(
                _LAUNCH_SECONDS,
                launch.bytes / (_USABLE_BANDWIDTH * self.gigabytes_per_second * 1e9),
                launch.float64 / (self.float64_units * cycles),
                launch.integer / (_INTEGER_UNITS * cycles),
            )
            for launch, times in cost.launches.items()
        )


CARDS = (
    Card("T4", (7, 5), 40, 2, 1.59, 16, 320, 4, 64, 1024),
    Card("A100", (8, 0), 108, 32, 1.41, 40, 1555, 40, 164, 2048),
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
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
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


@dataclass
class Call:
    kernel: str
    static: tuple[Hashable, ...]
    arguments: tuple[Any, ...]
    compiled: Any
    cost: Cost
    seconds: float


@dataclass
class DryMachine(Machine):
    """Compiles each call for a card and notes its cost. Every result is 0, without a `stand_in`."""

    card: Card
    stand_in: Machine | None = None  # runs the card's kernels
    calls: list[Call] = field(default_factory=list)

    def __post_init__(self) -> None:
        super().__init__(absent_device(self.card))

    @property
    def memory(self) -> int:
        # JAX's default share.
        return self.card.gigabytes * 10**9 * 3 // 4

    def call(
        self, kernel: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any
    ) -> tuple[Any, Any]:
        with kernel_settings():
            compiled = self.compile(kernel, static, arguments)
        buffers, result = compiled.out_info
        result = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), result)
        leaves = jax.tree.leaves((arguments, result))
        sent = sum(leaf.nbytes for leaf in leaves if isinstance(leaf, np.ndarray))
        cost = _cost(compiled)
        # The host waits for the end of each call.
        seconds = self.card.seconds(cost) + _WAIT_SECONDS + sent / _HOST_BYTES_PER_SECOND
        self.calls.append(Call(kernel.__name__, static, arguments, compiled, cost, seconds))
        return (
            self.stand_in.call(kernel, static, *arguments) if self.stand_in else (buffers, result)
        )


@cache
def _cost(compiled: Any) -> Cost:
    return cost_of(compiled.as_text())


@contextmanager
def rehearsal(card: Card) -> Iterator[list[Call]]:
    """Plan every job for `card` and list its calls, while the CPU supplies the true results."""
    cpu, run_task = Machine(jax.devices("cpu")[0]), running.run_task
    stand_in = Machine(cpu.device)
    stand_in.accelerated = True
    dry = DryMachine(card)
    # Splitting and counting go by their own results.
    live = DryMachine(card, stand_in, dry.calls)

    def on_both(task: Any, _: Machine) -> np.ndarray:
        run_task(task, dry)
        return run_task(task, cpu)

    with (
        patch.object(compiling, "Machine", lambda _: live),
        patch.object(running, "run_task", on_both),
        patch.object(LocalWorkers, "_slots", lambda _: [dry.device] * (2 - is_one_job())),
        patch.object(workers, "check_device", lambda _: None),
    ):
        yield dry.calls
