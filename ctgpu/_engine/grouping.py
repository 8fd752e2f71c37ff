"""Sort tables into the groups that share a compiled kernel."""

from collections.abc import Iterator

import numpy as np

from ctgpu._engine.tasks import padded_sides
from ctgpu._kernels.inputs import BLOCK, Recipe
from ctgpu._support.limits import SMALL_N
from ctgpu._tables.margins import standard_design, standard_shapes
from ctgpu._tables.ragged import Tables, group_by, shape_keys


def by_recipe(
    tables: Tables,
    ids: np.ndarray,
    fixed: str,
    draws: int | None,
    scores: tuple[str, ...] = (),
    random_ties: bool = False,
) -> Iterator[tuple[Recipe, np.ndarray]]:
    """`draws` is None where they are adaptive."""
    sides = padded_sides(standard_shapes(tables.shapes[ids], fixed))
    small = tables.totals[ids] <= SMALL_N
    for group in group_by(2 * shape_keys(sides) + small):
        height, width = sides[group[0]].tolist()
        recipe = Recipe(
            standard_design(fixed),
            (height, width),
            bool(small[group[0]]),
            scores,
            random_ties,
            # Wider blocks cost less per draw, but adaptive runs start with short rounds.
            BLOCK if (draws or 0) > BLOCK // 2 else BLOCK // 2,
        )
        yield recipe, ids[group]
