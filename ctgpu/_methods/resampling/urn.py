"""Permutation tables by drawing observations from an urn, in narrow integers.

Picture the n observations sorted by column, with a boundary after each column. Each row draws its
observations one at a time, by their ranks among the observations that remain. An observation lies
below a boundary exactly when its rank is less than the number of observations that remain below
that boundary. So the permutation itself is never stored.

With column totals 2, 3, 5, the numbers below the two boundaries start as 2, 5. The ranks 4, 0, 6
leave 2, 4, then 1, 3, and again 1, 3. So a first row of three observations is 1, 1, 1.

A draw costs O(n). The urn pays off for a table with few observations per cell, and for many tables
with the same n, which can use the same ranks.
"""

from collections.abc import Iterable

import numpy as np

from ctgpu._support.numerics import Array, namespace
from ctgpu._support.streams import substream


def two_ranks(streams: Array, pair: Array | int, n: Array) -> tuple[Array, Array]:
    """Return the uint64 ranks, in what remains of the urn, of observations 2 × `pair` and the next.

    `n` is unsigned. Each rank takes half the bits of one hash, so the probability that a rank lies
    below a boundary is right to 2⁻³².
    """
    bits, remaining = substream(streams, pair), n - 2 * pair
    return ((bits >> 32) * remaining) >> 32, ((bits & 0xFFFFFFFF) * (remaining - 1)) >> 32


def idle_from(ranks: Array, index: int, count: Array) -> Array:
    """Return the ranks if `index` is below `count`, or else ranks that lie below no boundary."""
    xp = namespace(ranks)
    least = xp.where(index < count, 0, np.iinfo(ranks.dtype).max)
    return xp.maximum(ranks, least.astype(ranks.dtype))


def remove(below: Array, leaving: Iterable[Array]) -> Array:
    """Update the numbers below some boundaries, as observations with these ranks leave the urn.

    A NumPy array is updated in place.
    """
    for ranks in leaving:
        below -= (ranks < below).astype(below.dtype)
    return below
