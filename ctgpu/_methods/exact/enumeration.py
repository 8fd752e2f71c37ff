"""List every table with given margins, for many margins at once and in bounded memory."""

from collections.abc import Iterator

import numpy as np

_VALUES_PER_BLOCK = 2**17
_MIN_BLOCK = 64
# −ln of the smallest float64, and of its rounding error.
_UNDERFLOW = 710.0
_ROUNDING = 38.0
_LOG_COUNTLESS = 100.0


def most_outcomes(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Bound the number of tables with each of these margins [level, table].

    Estimates such as Good's are closer on even margins, but far too low on skewed ones.
    """
    from scipy.special import gammaln

    # The largest row and column follow from the others.
    rows, columns = (np.sort(totals, axis=0)[:-1] for totals in (rows, columns))
    by_cell = np.minimum(np.log1p(rows)[:, None], np.log1p(columns))

    def line_by_line(totals: np.ndarray, parts: int, by_cells: np.ndarray) -> np.ndarray:
        splits = gammaln(totals + parts) - gammaln(totals + 1) - gammaln(parts)
        return np.minimum(splits, by_cells).sum(axis=0)

    by_rows = line_by_line(rows, len(columns) + 1, by_cell.sum(axis=1))
    by_columns = line_by_line(columns, len(rows) + 1, by_cell.sum(axis=0))
    return np.exp(np.minimum(by_rows, by_columns).clip(max=_LOG_COUNTLESS)).round()


def reach(
    row: np.ndarray, column: np.ndarray, n: np.ndarray, surprise: np.ndarray | float = _UNDERFLOW
) -> np.ndarray:
    """How far from its mean a cell must be followed, for p-values down to exp(−surprise).

    A hypergeometric count is a sum of independent trials. Bernstein's inequality therefore shows
    that all the tables beyond this reach add less than a rounding error.
    """
    variance = row * (n - row) * column * (n - column) / (n * n * (n - 1))
    level = np.minimum(surprise, _UNDERFLOW) + _ROUNDING
    possible = np.minimum(np.minimum(row, n - row), np.minimum(column, n - column))
    return np.minimum(level / 3 + np.sqrt(level**2 / 9 + 2 * level * variance), possible)


def enumerate_tables(
    rows: np.ndarray, columns: np.ndarray, reaches: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield blocks of (owner [outcome], counts [row, column, outcome]) for margins [owner, level].

    An outcome is a listed table, and its owner is the index of its margins. While a table is being
    filled, the last cell of each row and column holds what that row or column has left. Every
    choice within the bounds can be completed, so no work is wasted.
    """
    height, width = rows.shape[1], columns.shape[1]
    block_length = max(_VALUES_PER_BLOCK // (height * width), _MIN_BLOCK)
    partial = np.zeros((height, width, len(rows)))
    partial[:, -1], partial[-1] = rows.T, columns.T
    partial[-1, -1] = rows[:, -1] - columns[:, :-1].sum(axis=1)
    mean = rows[:, 0] * columns[:, 0] / rows.sum(axis=1)
    window = (np.ceil(mean - reaches), np.floor(mean + reaches))

    def choices(
        cell: int, owner: np.ndarray, partial: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        i, j = divmod(cell, width - 1)
        # What the columns after j can still take. The last column's share is summed over the rows
        # from i onwards.
        later = partial[-1, j + 1 : -1].sum(axis=0) + partial[i:, -1].sum(axis=0)
        low, high = (partial[i, -1] - later).clip(min=0), np.minimum(partial[i, -1], partial[-1, j])
        if cell == 0:
            low, high = np.maximum(low, window[0]), np.minimum(high, window[1])
        ends = (high - low + 1).astype(np.int64).cumsum()
        for start in range(0, ends[-1], block_length):
            stop = min(start + block_length, ends[-1])
            first, last = np.searchsorted(ends, [start, stop - 1], side="right")
            parents = slice(first, last + 1)
            repeats = np.diff(np.minimum(ends[parents], stop), prepend=start)
            count = (high[parents] - ends[parents] + 1).repeat(repeats) + np.arange(start, stop)
            child = partial[..., parents].repeat(repeats, axis=-1)
            child[i, j] = count
            child[i, -1] -= count
            child[-1, j] -= count
            child[-1, -1] += count
            yield owner[parents].repeat(repeats), child

    # A stack, because a long thin table would exhaust Python's recursion.
    stack = [choices(0, np.arange(len(rows)), partial)]
    while stack:
        if (filled := next(stack[-1], None)) is None:
            stack.pop()
        elif len(stack) == (height - 1) * (width - 1):
            yield filled
        else:
            stack.append(choices(len(stack), *filled))
