"""Where samplers leave their null tables, and how cells are read from there.

Corner (i, j) of a table is the number of observations in its first i rows and first j columns, so a
cell follows from the four corners around it:

    cells   1 2 | 3      corners   0 0 0
            0 4 | 4                0 1 3
                                   0 1 7

With both margins fixed, only the inner corners differ between draws. In the example, the only inner
corner is the 1 in the centre. The corners that differ are stored in the *slots* of a buffer [slot,
draw], row after row, with each row padded to whole chunks of `CHUNK` corners.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ctgpu._engine.costs import chunks_of
from ctgpu._kernels.inputs import CHUNK, Listed, TableList
from ctgpu._kernels.lanes import look_up
from ctgpu._kernels.laws import Law
from ctgpu._methods.resampling.cellwise import Drawn, RowOrColumn, cell_law
from ctgpu._support.numerics import Array, namespace
from ctgpu._support.streams import substream

# Slot 0 stays 0, and stands in for the corners that are not stored.
FIRST_SLOT = CHUNK


@dataclass(frozen=True)
class Grid:
    """The corners of one listed table or, if `table` holds arrays, of one table in each lane.

    Rows and columns count from 0 in sorted order. Results end with an axis for the draws.
    """

    fixed: str
    listed: TableList
    table: Listed
    first_slot: Array = FIRST_SLOT

    @property
    def drawn_shape(self) -> tuple[Array, Array]:
        """The rows and columns of stored corners, and so of the cells that are drawn."""
        given = int(self.fixed == "both")
        return self.table.heights - given, self.table.widths - given

    @property
    def chunks(self) -> Array:
        """The number of chunks in a row of stored corners."""
        return chunks_of(self.drawn_shape[1])

    @property
    def n(self) -> Array:
        return self.row_end(self.table.heights)

    def row_end(self, i: Array) -> Array:
        return look_up(self.listed.ends, self.table.rows + i)[..., None]

    def column_end(self, j: Array) -> Array:
        return look_up(self.listed.ends, self.table.columns + j)[..., None]

    def slot(self, i: Array, j: Array) -> Array:
        return self.first_slot + (i - 1) * (self.chunks * CHUNK) + (j - 1)

    def _slot_or_zero(self, i: Array, j: Array) -> Array:
        height, width = self.drawn_shape
        return namespace(height).where(
            (i > 0) & (j > 0) & (i <= height) & (j <= width), self.slot(i, j), 0
        )

    def stored(self, corners: Array, i: Array, j: Array) -> Array:
        """Return a corner, or 0 if it is not stored."""
        return look_up(corners, self._slot_or_zero(i, j))

    def sorted_place(self, i: Array, j: Array) -> tuple[Array, Array]:
        """Convert a cell's row and column from the observed order of levels to the sorted order."""
        places = self.listed.places
        return look_up(places, self.table.rows + i), look_up(places, self.table.columns + j)

    def cell(
        self, corners: Array, i: Array, j: Array, settle: Callable[[Any], Any] = lambda same: same
    ) -> tuple[Array, Array, Array]:
        """Return a cell's count, and the totals of its row and column, in each null table.

        `settle` is applied to the intermediate values that are the same for every draw.
        """
        height, width = self.drawn_shape

        def block(top: Array, left: Array, bottom: Array, right: Array) -> Array:
            places = ((top, left), (top, right), (bottom, left), (bottom, right))
            slots = settle([self._slot_or_zero(*place) for place in places])
            before, above, beside, whole = (look_up(corners, slot) for slot in slots)
            return (whole - beside) - (above - before)

        count = block(i, j, i + 1, j + 1)
        if self.fixed != "both":
            return count, block(i, 0, i + 1, width), block(0, j, height, j + 1)
        row = self.row_end(i + 1) - self.row_end(i)
        column = self.column_end(j + 1) - self.column_end(j)
        # The last row and column get what the others leave of the totals.
        in_last_row, in_last_column = (i == height)[..., None], (j == width)[..., None]
        xp = namespace(corners)
        rest = xp.where(in_last_column, row - xp.where(in_last_row, self.n, 0), 0)
        rest = (rest + xp.where(in_last_row, column, 0)).astype(count.dtype)
        rest, row, column = settle((rest, row, column))
        return count + rest, row, column

    def drawn_before(self, corners: Array, i: Array, j: Array) -> Drawn:
        corner, to_right, below, earlier_rows = (
            self.stored(corners, *place).astype(float)
            for place in ((i, j), (i, j + 1), (i + 1, j), (i, self.table.widths))
        )
        return Drawn(corner, to_right - corner, below - corner, earlier_rows)

    def law(self, drawn: Drawn, i: Array, j: Array) -> Law:
        row_end, column_end = self.row_end(i + 1), self.column_end(j + 1)
        row = RowOrColumn(row_end - self.row_end(i), self.n - row_end)
        all_columns = self.column_end(self.table.widths)
        column = RowOrColumn(column_end - self.column_end(j), all_columns - column_end)
        return cell_law(self.fixed, self.n, row, column, drawn)

    def cell_streams(self, i: Array, j: Array, numbers: Array) -> Array:
        """The random stream of a cell in each of the draws with these numbers."""
        key = substream(self.table.keys, i * self.table.widths + j)
        return substream(key[..., None], numbers)
