"""Bring drawn tables to the host, for the few jobs that need more than exceedance counts."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ctgpu._engine.compiling import call
from ctgpu._engine.layout import choose_layout
from ctgpu._engine.planning import own_costs
from ctgpu._engine.tasks import padded_sides
from ctgpu._kernels import resampling
from ctgpu._kernels.inputs import Recipe
from ctgpu._support.limits import SMALL_N
from ctgpu._tables.margins import Margins


def null_tables(
    recipe: Recipe, key: np.ndarray, margins: Margins, draws: range, device: Any
) -> np.ndarray:
    """Return one table's own draws [row, column, draw], with its levels in the observed order."""
    by_urn = own_costs(recipe, margins)[1][0]
    one = Margins(*(field[0] for field in margins.padded(recipe.sides)))
    height, width = one.shapes
    plain = Recipe(recipe.fixed, recipe.sides, recipe.small)
    levels = np.ix_(one.row_places[:height], one.column_places[:width])
    blocks = _blocks(resampling.draw_null, plain, key, draws, device, (one, by_urn))
    return np.concatenate([block[levels] for block in blocks], axis=-1)


def multinomial_tables(
    weights: np.ndarray, n: int, key: np.ndarray, draws: range, device: Any
) -> np.ndarray:
    """Return tables [row, column, draw] of n observations from cell weights [row, column]."""
    shape = np.array(weights.shape, np.int64)
    height, width = padded_sides(shape).tolist()
    padded = np.zeros((height, width))
    padded[: shape[0], : shape[1]] = weights
    recipe, arguments = (
        Recipe("total", (height, width), n <= SMALL_N),
        (np.float64(n), padded, shape),
    )
    blocks = _blocks(resampling.draw_multinomial, recipe, key, draws, device, arguments)
    return np.concatenate([block[: shape[0], : shape[1]].copy() for block in blocks], axis=-1)


def _blocks(
    kernel: Callable[..., Any],
    recipe: Recipe,
    key: np.ndarray,
    draws: range,
    device: Any,
    arguments: Iterable[Any],
) -> Iterator[np.ndarray]:
    layout = choose_layout(recipe, False, device)
    for start in draws[:: layout.width]:
        block = call(kernel, (recipe, layout), device, key[0], np.int64(start), *arguments)
        yield block[..., : draws.stop - start]
