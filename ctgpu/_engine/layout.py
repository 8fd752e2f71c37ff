"""How much a kernel takes on in one call.

A CPU's kernels have a few lanes and one size, so they stay in the cache and compile once. An
accelerator's have all their work side by side, and are sized to it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctgpu._kernels.inputs import Recipe

# Draws side by side in a lane. The first round of adaptive draws fills one block.
BLOCK = 256
_ACCELERATOR_WIDTHS = (16384, 4096, 1024, BLOCK)
_MIN_WIDTH = 8
_CPU_BYTES = 2**27
_CPU_LANES = 16
_CPU_SLOTS = 18 * 1024
# Three buffers and XLA's own copies, for two calls that overlap on each device.
_DEVICE_SHARE = 12
# Float64 values that a sampler may keep for each draw.
_WORKING_VALUES = 48


@dataclass(frozen=True)
class Layout:
    accelerated: bool
    width: int  # draws side by side in a lane
    slots: int  # the most that `sums` should have, and as many ranks
    lanes: int  # the tables that a CPU scores at once

    @property
    def items(self) -> int:
        """The lanes that make a call worth its overhead."""
        return 2**24 // self.width if self.accelerated else 16 * self.lanes

    def length(self, needed: int, on_cpu: int) -> int:
        """The length to compile for a list of steps."""
        return size_class(needed) if self.accelerated else max(on_cpu, size_class(needed))

    def portions(self, sizes: np.ndarray, cpu_lanes: int, room: int) -> Iterator[tuple[slice, int]]:
        """Cut lanes of falling sizes into calls. Yield each with its lanes to a group.

        A group takes as many steps as its first lane, and a call has `room` for that many.
        """
        start = 0
        while start < len(sizes):
            if self.accelerated:
                alike = int(np.count_nonzero(2 * sizes[start:] > sizes[start]))
                most = self.slots // (4 * (int(sizes[start]) + _WORKING_VALUES))
                count = min(alike, 1 << max(most.bit_length() - 1, 0))
                lanes = size_class(count)
            else:
                steps = sizes[start : start + room * cpu_lanes : cpu_lanes].cumsum()
                count, lanes = max(int(np.count_nonzero(steps <= room)), 1) * cpu_lanes, cpu_lanes
            yield slice(start, start + count), lanes
            start += count


def choose_layout(recipe: Recipe, draws: int, machine: Any, halvings: int = 0) -> Layout | None:
    """Return None if memory cannot be halved that often."""
    budget = (machine.memory // _DEVICE_SHARE if machine.accelerated else _CPU_BYTES) >> halvings
    itemsize = recipe.count_type.itemsize
    per_draw = recipe.cells * (8 if machine.accelerated else 2 * itemsize)
    side_by_side = 1 << max((budget // per_draw).bit_length() - 1, 0)
    if side_by_side < _MIN_WIDTH and halvings:
        return None
    widths = _ACCELERATOR_WIDTHS if machine.accelerated else ()
    width = next((width for width in widths if -draws % width <= draws // 3), BLOCK)
    width = min(width, max(side_by_side, _MIN_WIDTH))
    lanes = min(max(side_by_side // width, 1), _CPU_LANES)
    slots = budget // (width * itemsize)
    if not machine.accelerated:
        slots = max(min(slots, _CPU_SLOTS), lanes * recipe.cells * 9 // 8)
    return Layout(machine.accelerated, width, slots, lanes)


def size_class(size: int) -> int:
    """Round up to 1, …, 8, 10, 12, 14, 16, 20, …, so that few sizes are compiled."""
    step = 1 << max((int(size) - 1).bit_length() - 3, 0)
    return -(-int(size) // step) * step


def padded(array: np.ndarray, length: int, repeat_last: bool = False) -> np.ndarray:
    longer = np.zeros((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    if repeat_last:
        longer[len(array) :] = array[-1]
    return longer


def in_groups(values: np.ndarray, lanes: int) -> np.ndarray:
    """From [item] to [group, lane]. Spare lanes repeat the last item."""
    return padded(values, -(-len(values) // lanes) * lanes, True).reshape(-1, lanes)


def unroll(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each step's owner and its place among that owner's `counts` steps."""
    owners = np.arange(len(counts), dtype=np.int32).repeat(counts)
    return owners, (np.arange(len(owners)) - (counts.cumsum() - counts)[owners]).astype(np.int32)
