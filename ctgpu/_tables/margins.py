"""The margins of tables in one standard order, which is all that a null distribution needs."""

from typing import NamedTuple

import numpy as np

from ctgpu._support.numerics import Array
from ctgpu._support.streams import scramble
from ctgpu._tables.ragged import Tables


class Margins(NamedTuple):
    """Totals, smallest first and then zeros as padding. Kernels see one table's share."""

    rows: Array  # float64 [table, row]
    columns: Array  # float64 [table, column]
    # Where sorting has put each of the observed table's rows and columns.
    row_places: Array  # int32 [table, row]
    column_places: Array  # int32 [table, column]
    shapes: Array  # int64 [table, 2]
    turned: Array  # bool [table]: whether the rows are the observed table's columns
    urns: Array  # int64 [table]: tables with equal numbers have one n, and may share draws

    def take(self, ids: np.ndarray | int, axis: int = 0) -> "Margins":
        return Margins(*(field.take(ids, axis) for field in self))


def standard_design(fixed: str) -> str:
    """Name the design that holds once tables are turned as `standard_margins` turns them."""
    return "rows" if fixed == "columns" else fixed


def standard_shapes(shapes: np.ndarray, fixed: str) -> np.ndarray:
    if fixed == "rows":
        return shapes
    return shapes[:, ::-1] if fixed == "columns" else np.sort(shapes, axis=1)


def signatures(totals: np.ndarray) -> np.ndarray:
    """Hash margins [table, level], whatever their order and padding."""
    return scramble(totals.astype(np.uint64)).sum(axis=1)


def standard_margins(tables: Tables, ids: np.ndarray, fixed: str) -> Margins:
    """Sort the margins of tables without empty levels.

    Tables are turned so that the fixed side, or else the shorter one, is the rows. Draws then
    depend neither on the order of the levels nor on which variable came first.
    """
    shapes = standard_shapes(tables.shapes[ids], fixed)
    margins = _blank(shapes, shapes.max(axis=0))
    for positions, counts in tables.blocks(ids):
        rows, columns = counts.sum(axis=1).T, counts.sum(axis=0).T
        if rows.shape == columns.shape and fixed not in ("rows", "columns"):
            turn = (signatures(rows) > signatures(columns))[:, None]
            margins.turned[positions] = turn[:, 0]
            rows, columns = np.where(turn, columns, rows), np.where(turn, rows, columns)
        elif fixed == "columns" or rows.shape[1] != shapes[positions[0], 0]:
            rows, columns, margins.turned[positions] = columns, rows, True
        for totals, target, places in (
            (rows, margins.rows, margins.row_places),
            (columns, margins.columns, margins.column_places),
        ):
            order = np.argsort(totals, axis=1, kind="stable")
            target[positions, : totals.shape[1]] = np.take_along_axis(totals, order, axis=1)
            places[positions, : totals.shape[1]] = np.argsort(order, axis=1)
    return margins._replace(urns=tables.totals[ids])


def _blank(shapes: np.ndarray, sides: tuple[int, int]) -> Margins:
    rows, columns = (np.zeros((len(shapes), side)) for side in sides)
    row_places, column_places = (
        np.tile(np.arange(side, dtype=np.int32), (len(shapes), 1)) for side in sides
    )
    return Margins(
        rows, columns, row_places, column_places, shapes, np.zeros(len(shapes), bool), None
    )
