"""How much a kernel takes on in one call, and whether it does so in turn or side by side."""

from dataclasses import replace
from typing import Any

from ctgpu._kernels.inputs import GRID_BLOCK, Layout, Recipe

_CPU_SCRATCH_BYTES = 2**27
_CPU_LEVELS_PER_CALL = 4096
_ASSUMED_DEVICE_BYTES = 2**32
# XLA may hold a few copies of the tables, and two calls overlap on each device.
_DEVICE_SHARE = 8
_MAX_LANES = 2048
_MIN_WIDTH = 8
# Float64 values that a sampler or statistic keeps for each draw, besides the margins.
_WORKING_VALUES = 48


def halved(layout: Layout) -> Layout | None:
    """Return a layout that needs half the memory, if there is one."""
    if layout.wide and layout.items > 1:
        return replace(layout, items=layout.items // 2)
    return replace(layout, width=layout.width // 2) if layout.width > _MIN_WIDTH else None


def is_accelerator(device: Any) -> bool:
    return bool(device.platform != "cpu")


def device_bytes(device: Any) -> int:
    return int((device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES))


def choose_layout(recipe: Recipe, on_grid: bool, device: Any) -> Layout:
    rows, columns = recipe.sides
    per_draw = 8 * _WORKING_VALUES + 8 * (rows + columns)
    if not on_grid:
        per_draw += rows * columns * (2 if recipe.small else 8)
    wide = is_accelerator(device)
    budget = device_bytes(device) // _DEVICE_SHARE if wide else _CPU_SCRATCH_BYTES
    widest = GRID_BLOCK if on_grid else recipe.block
    width = min(max(_power_of_two_below(budget // per_draw), _MIN_WIDTH), widest)
    if wide:
        most = recipe.tables_per_grid if on_grid else _MAX_LANES
        return Layout(True, min(_power_of_two_below(budget // (per_draw * width)), most), width)
    items = recipe.tables_per_grid if on_grid else _CPU_LEVELS_PER_CALL // max(rows, columns)
    return Layout(False, max(items, 1), width)


def _power_of_two_below(limit: int) -> int:
    return 1 << (max(limit, 1).bit_length() - 1)
