"""Resample a `Batch` in NumPy, for the jobs that would be over before a kernel was compiled."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from ctgpu._kernels.inputs import BLOCK, Draws, KernelSpec, Targets, Thresholds
from ctgpu._kernels.scoring import ArrayView, Entry, are_extreme
from ctgpu._methods.resampling.numpy_samplers import FLOATS_AT_ONCE, null_cells
from ctgpu._methods.resampling.planning import Batch
from ctgpu._support.keys import cut_by_load, group_by, places_in_runs, ranges
from ctgpu._support.records import taken
from ctgpu._tables.tables import shape_keys

# The cells of all null tables that are held at once.
_CELLS_AT_ONCE = 2**23
# The most draws that are made together, and the fewest that are scored together.
_MOST_DRAWS, _FEWEST_SCORED = 2**13, 64


def exceedances_in_numpy(batch: Batch, asked: Thresholds, draws: Draws) -> np.ndarray:
    """Return [table, score]."""
    exceedances = np.zeros(asked.low.shape, np.int64)
    for drawn in _null_tables(batch, draws):
        for ids, numbers, view in drawn.views(batch.spec):
            thresholds, keys = taken(asked, ids), batch.keys[ids]
            extreme = are_extreme(view.scores(), thresholds, keys, numbers, batch.spec.random_ties)
            is_wanted = numbers >= thresholds.starts[:, None]
            exceedances[ids] += np.count_nonzero(extreme & is_wanted, axis=2).T
    return exceedances


def sums_in_numpy(batch: Batch, targets: Targets, draws: Draws) -> np.ndarray:
    """Return the sums [target, draw] of the null tables' scores or counts."""
    sums = np.zeros((targets.count, draws.stop - draws.start))

    def of_draws(numbers: np.ndarray) -> np.ndarray:
        return sums[:, numbers[0] - draws.start :][:, : len(numbers)]

    for drawn in _null_tables(batch, draws):
        if batch.spec.output == "counts":
            cells = ranges(targets.firsts[drawn.ids], drawn.shapes.prod(axis=1))
            _add_rows(of_draws(drawn.numbers), targets.cells[cells], drawn.counts)
            continue
        for ids, numbers, view in drawn.views(batch.spec):
            for place, scores in enumerate(view.scores()):
                _add_rows(of_draws(numbers), targets.firsts[ids] + place, scores)
    return sums


def _add_rows(sums: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Like `np.add.at`, which is many times slower. Each turn adds to distinct rows."""
    order = np.argsort(rows, kind="stable")
    for turn in group_by(places_in_runs(rows[order])):
        sums[rows[order[turn]]] += values[order[turn]]


class _Drawn(NamedTuple):
    """Some draws of some tables of a batch."""

    ids: np.ndarray  # [table]: its place in the batch
    numbers: np.ndarray  # [draw]
    shapes: np.ndarray  # [table, 2]
    n: np.ndarray  # [table, 1]
    ordered: np.ndarray  # [table, 2]
    counts: np.ndarray  # this and the totals are as `null_cells` returns them
    row_totals: np.ndarray
    column_totals: np.ndarray

    def views(self, spec: KernelSpec) -> Iterator[tuple[np.ndarray, np.ndarray, ArrayView]]:
        """Yield some draws of tables of one shape, after their places in the batch and numbers."""
        sizes = self.shapes.prod(axis=1)
        firsts = sizes.cumsum() - sizes
        for alike in group_by(shape_keys(self.shapes)):
            row, column = np.indices((*self.shapes[alike[0]], 1))[:2]
            length = min(max(FLOATS_AT_ONCE // row.size, _FEWEST_SCORED), len(self.numbers))
            step = max(FLOATS_AT_ONCE // (row.size * length), 1)
            for first, start in product(
                range(0, len(alike), step), range(0, len(self.numbers), length)
            ):
                tables, draws = alike[first : first + step], slice(start, start + length)
                cells = firsts[tables] + row * row.shape[1] + column
                of_totals = slice(None) if spec.fixed == "both" else draws
                entry = Entry(
                    self.counts[cells, draws],
                    self.row_totals[cells[:, :1], of_totals].astype(float),
                    self.column_totals[cells[:1], of_totals].astype(float),
                    row[..., None],
                    column[..., None],
                )
                view = ArrayView(spec, self.n[tables], entry, self.ordered[tables])
                yield self.ids[tables], self.numbers[draws], view


def _null_tables(batch: Batch, draws: Draws) -> Iterator[_Drawn]:
    sizes = batch.margins.heights * batch.margins.widths
    length = min(draws.stop - draws.start, _MOST_DRAWS, max(_CELLS_AT_ONCE // sizes.max(), 1))
    for ids in cut_by_load(sizes * max(length, BLOCK) / _CELLS_AT_ONCE):
        part = batch.take(ids)
        margins = part.margins
        shapes = np.column_stack([margins.heights, margins.widths])
        for start in range(draws.start, draws.stop, length):
            numbers = np.arange(start, min(start + length, draws.stop))
            cells = null_cells(part, numbers)
            yield _Drawn(ids, numbers, shapes, margins.n[:, None], margins.ordered, *cells)
