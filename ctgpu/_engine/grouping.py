"""Sort tables into the groups that are resampled together."""

from collections.abc import Iterator

import numpy as np

from ctgpu._kernels.inputs import Recipe
from ctgpu._support.limits import SMALL_N
from ctgpu._tables.margins import standard_design, standard_shapes
from ctgpu._tables.ragged import Tables, group_by, shape_keys

# Each class of table has kernels of its own, so most jobs should fall in the first.
_CELL_LIMITS = np.array([2**10, 2**14, 2**17, *(2 ** np.arange(20, 40))])
# A group's margins are padded to its longest, so long ones are kept apart.
_SIDE_LIMITS = 32 * 4 ** np.arange(8)


def cell_limits(cells: np.ndarray) -> np.ndarray:
    return _CELL_LIMITS[np.searchsorted(_CELL_LIMITS, cells)]


def by_recipe(
    tables: Tables,
    ids: np.ndarray,
    fixed: str,
    scores: tuple[str, ...] = (),
    random_ties: bool = False,
) -> Iterator[tuple[Recipe, np.ndarray]]:
    shapes = standard_shapes(tables.shapes[ids], fixed)
    small, cells = tables.totals[ids] <= SMALL_N, cell_limits(shapes.prod(axis=1))
    sides = np.searchsorted(_SIDE_LIMITS, shapes)
    for group in group_by(2 * (shape_keys(sides) + cells) + small):
        first = group[0]
        design = standard_design(fixed)
        yield Recipe(design, bool(small[first]), int(cells[first]), scores, random_ties), ids[group]
