"""Which tables are read from one walk through the urn, and what that costs.

A *sheet* is a walk that stops at the row boundaries of several tables with one n, and follows all
their column boundaries. Each table gets the draws that it would get alone. Where most pairs of some
margins are wanted, they form a square *tile*. Where few are, as in late rounds, the tables with the
same column totals form a *strip*.
"""

import numpy as np

from ctgpu._tables.margins import Margins, signatures

# Column boundaries that one lane follows.
BOUNDARIES = 4
# Boundaries a side in a sheet that fits a CPU's cache, and observations in a step there.
CPU_SIDE = 128
CPU_STRIDE = 8
# Rough seconds on one CPU core to take an observation in one lane, with 16-bit counts.
PER_LANE_OBSERVATION = 0.14e-9
# Lanes with unlike rows wait for each other.
_WAITING, _MOST_WAITING = 1.4, 2.5
_URN_BITS = 20


def drawn_observations(margins: Margins) -> np.ndarray:
    """The last row, which is the largest, is what remains."""
    return margins.rows.sum(axis=1) - margins.rows.max(axis=1)


def solo_steps(margins: Margins, share: np.ndarray | float = 1) -> np.ndarray:
    """The observations that each table's own lanes take, if it bears this share of their walk."""
    lanes = -(-(margins.shapes[:, 1] - 1) // BOUNDARIES)
    walk = share * _WAITING * drawn_observations(margins)
    return lanes * (walk + CPU_STRIDE * margins.shapes[:, 0])


def share_sheets(margins: Margins, side: int = CPU_SIDE) -> tuple[np.ndarray, np.ndarray]:
    """Return each table's sheet, which rises with its urn, and its share of the sheet's steps."""
    n, steps = margins.rows.sum(axis=1).astype(np.int64), solo_steps(margins)
    sheets, urns = np.arange(len(n)), margins.urns
    if urns.max() >> _URN_BITS:
        urns = np.unique(urns, return_inverse=True)[1]
    if len(fitting := np.flatnonzero(margins.shapes[:, 1] <= side // 2)):
        fitted = margins.take(fitting)
        rows, columns = (
            _bands(urns[fitting], totals, fitted.shapes[:, axis] - 1, side)
            for axis, totals in enumerate((fitted.rows, fitted.columns))
        )
        strips, steps[fitting] = _strips(fitted, columns[1], side)
        sheets[fitting] = len(n) + strips
        _, firsts, tiles = np.unique((rows[0] << 32) + columns[0], True, True)
        tile_n = n[fitting[firsts]]
        cuts, ends = (np.minimum(_distinct(tiles, *kinds), tile_n) for _, *kinds in (rows, columns))
        together = -(-ends // BOUNDARIES) * (tile_n + CPU_STRIDE * cuts * 0.6)
        joined = (together < np.bincount(tiles, steps[fitting]))[tiles]
        steps[fitting[joined]] = (together / np.bincount(tiles))[tiles[joined]]
        sheets[fitting[joined]] = 2 * len(n) + tiles[joined]
    return (urns << 32) + sheets, steps


def _strips(margins: Margins, kinds: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each table's strip and its share of the steps, from its kind of column totals."""
    order, cuts = np.argsort(kinds, kind="stable"), margins.shapes[:, 0] - 1
    before, is_first = cuts[order].cumsum() - cuts[order], np.diff(kinds[order], prepend=-1) > 0
    places = (before - np.maximum.accumulate(before * is_first)) // side
    strips = np.empty_like(order)
    strips[order] = (is_first | (np.diff(places, prepend=0) > 0)).cumsum() - 1
    members = np.bincount(strips)[strips]
    waiting = np.minimum(members**0.3, _MOST_WAITING / _WAITING)
    return strips, solo_steps(margins, waiting / members)


def _bands(
    urns: np.ndarray, totals: np.ndarray, sizes: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut the distinct margins of each urn into bands of at most `side` boundaries.

    Return each table's band and kind of margin, and each kind's boundaries.
    """
    order = (urns << (63 - _URN_BITS)) + (sizes << 33) + (signatures(totals) >> 31).astype(np.int64)
    _, firsts, kinds = np.unique(order, True, True)
    kind_urns, kind_sizes = urns[firsts], sizes[firsts]
    before = kind_sizes.cumsum() - kind_sizes
    first_of_urn = np.searchsorted(kind_urns, kind_urns)
    bands = first_of_urn + (before - before[first_of_urn]) // (side + 1 - kind_sizes.max())
    return bands[kinds], kinds, kind_sizes


def _distinct(tiles: np.ndarray, kinds: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Add up the sizes of the distinct kinds in each tile."""
    pairs = np.sort((tiles << 32) + kinds)
    pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    return np.bincount(pairs >> 32, sizes[pairs & 0xFFFFFFFF])
