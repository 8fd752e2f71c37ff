"""Plan the calls of the scoring kernel: list the cells of a batch's tables."""

from collections.abc import Iterator

import numpy as np

from ctgpu._engine.batches import Batch
from ctgpu._engine.layout import Layout, in_groups, padded, size_class, unroll
from ctgpu._kernels.inputs import EDGE, Items, Questions, Recipe, Scoring

_CPU_STEPS = 2048
# Strata return every score, and so take more room for each group.
_CPU_GROUPS, _CPU_GROUPS_OF_STRATA = 256, 32
_SQUARES = (9, 25, 36, 49)


def plan_scoring(
    recipe: Recipe, layout: Layout, batch: Batch, asked: Questions, starts: np.ndarray, stop: int
) -> Iterator[tuple[np.ndarray, Scoring]]:
    """Yield the tables of each call, whose lanes they fill in order, and its input."""
    tables = batch.blocks.tables
    margins = asked.margins.take(tables)
    dtype = np.int32 if recipe.small else np.int64
    rows = _levels(batch.row_marks, margins.rows, margins.row_places, dtype)
    columns = _levels(batch.column_marks, margins.columns, margins.column_places, dtype)
    heights, widths = margins.shapes.astype(np.int32).T
    each, sizes = np.arange(len(tables)), heights * widths
    items = Items(
        margins.rows.sum(axis=1).astype(dtype),
        np.minimum(heights, widths),
        np.column_stack([batch.row_marks[each, heights], batch.column_marks[each, widths]]),
        batch.blocks.firsts,
        starts[tables],
        np.full(len(tables), stop),
        asked.keys[tables],
        asked.tie_share[tables],
        asked.low.take(tables, axis=0),
        asked.high.take(tables, axis=0),
    )
    order = np.argsort(-sizes, kind="stable")
    cpu_groups = _CPU_GROUPS_OF_STRATA if recipe.stratified else _CPU_GROUPS
    room = max(_CPU_STEPS, recipe.cells)
    # Counting small tables as larger ones keeps a call within its groups too.
    steps = sizes[order] if layout.accelerated else sizes[order].clip(min=room // cpu_groups)
    for portion, lanes in layout.portions(steps, layout.lanes, room):
        members = in_groups(order[portion], lanes)
        counts = sizes[members[:, 0]]
        length, most = (_cell_class(counts[0]), 1) if layout.accelerated else (room, cpu_groups)
        groups, cells = unroll(counts)
        owners = members.take(groups, axis=0)
        line, place = np.divmod(cells[:, None], items.shorter_side[owners])
        real, upright = cells[:, None] < sizes[owners], (heights > widths)[owners]
        sides = np.zeros((2, length, lanes, 3), dtype)
        for side, levels, turned, totals in zip(
            sides, (rows, columns), (upright, ~upright), margins, strict=False
        ):
            index = (1 + owners * totals.shape[1] + np.where(turned, line, place)) * real
            levels.take(index, axis=0, out=side[: len(index)], mode="clip")
        if layout.accelerated:
            sides[:, len(cells) :] = rows[0]
        yield (
            tables[order[portion]],
            Scoring(
                sides[0],
                sides[1],
                padded(np.append(0, counts.cumsum()), most + 1),
                np.int64(len(members)),
                Items(*(padded(field.take(members, axis=0), most) for field in items)),
            ),
        )


def _cell_class(cells: int) -> int:
    return min(size for size in (size_class(cells), *_SQUARES) if size >= cells)


def _levels(marks: np.ndarray, totals: np.ndarray, places: np.ndarray, dtype: type) -> np.ndarray:
    """Return [1 + block × level, 3] in the observed order, after an empty level for padding."""
    levels: np.ndarray = np.empty((1 + totals.size, 3), dtype)
    levels[0] = EDGE, EDGE, 0
    by_block = levels[1:].reshape(*totals.shape, 3)
    by_block[..., 0], by_block[..., 1], by_block[..., 2] = marks[:, :-1], marks[:, 1:], totals
    order = 1 + np.arange(len(totals))[:, None] * totals.shape[1] + places
    return levels.take(np.append(0, order), axis=0)
