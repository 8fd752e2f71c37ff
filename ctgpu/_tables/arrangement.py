"""A layout for each table that does not depend on how the caller ordered its levels."""

import numpy as np

from ctgpu._support.streams import scramble


def arranged_cells(tables: np.ndarray, ordered: bool) -> np.ndarray:
    """Lay out the cell numbers of tables [table, row, column] upright, for each table.

    Unless the levels are `ordered`, they are sorted by their totals, and then by a hash of their
    cells. Two rounds of mixing make that hash depend on the whole table. The result is the sorted
    layout or its transpose, whichever is taller. A square table is turned by its counts.
    """
    count, height, width = tables.shape
    rows, columns = (np.tile(np.arange(length), (count, 1)) for length in (height, width))
    if not ordered:
        counts = tables.astype(np.uint64)
        totals = counts.sum(axis=2), counts.sum(axis=1)
        hashes = scramble(counts + scramble(totals[0])[:, :, None] + scramble(totals[1])[:, None])
        for _ in range(2):
            of_rows, of_columns = (scramble(hashes.sum(axis=axis)) for axis in (2, 1))
            hashes = scramble(hashes + of_rows[:, :, None] + of_columns[:, None])
        rows, columns = np.lexsort((of_rows, totals[0])), np.lexsort((of_columns, totals[1]))
    cells = rows[:, :, None] * width + columns[:, None]
    if height != width:
        return cells if height > width else cells.swapaxes(1, 2)
    laid_out = at_cells(tables, cells)
    as_it_is, turned = (
        np.hstack([layout.sum(axis=2), layout.reshape(count, height * width)])
        for layout in (laid_out, laid_out.swapaxes(1, 2))
    )
    return np.where(comes_first(as_it_is, turned)[:, None, None], cells.swapaxes(1, 2), cells)


def at_cells(tables: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The counts of each table at its cell numbers [table, row, column]."""
    cells_per_table = tables.shape[1] * tables.shape[2]
    return tables.take(cells + cells_per_table * np.arange(len(tables))[:, None, None])


def comes_first(lists: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether each of the `lists` [list, entry] is before its counterpart in dictionary order."""
    first_difference = (lists != others).argmax(axis=1)
    return np.asarray((lists < others)[np.arange(len(lists)), first_difference])
