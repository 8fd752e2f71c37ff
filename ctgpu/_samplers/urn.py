"""Permutation tables by drawing observations from an urn, in narrow integers.

Picture the n observations sorted by column, with a boundary after each column. Row by row, draw
one of the observations that remain, by its rank. It lies below a boundary exactly when its rank is
less than the number that remain below it, so the permutation itself is never stored.

A draw costs O(n). That pays for one table with few observations per cell, and for many tables
with the same n, which can use the same ranks.
"""

import jax.numpy as jnp
import numpy as np

from ctgpu._support.numerics import Array
from ctgpu._support.streams import substream


def paired_ranks(streams: Array, pairs: Array, n: Array, dtype: np.dtype) -> Array:
    """Pack the ranks of observations 2 × `pairs` and the next, among those that remain.

    Each takes half of one hash, so a comparison's probability is right to 2⁻³². Past the last
    observation the rank is one that lies below no boundary.
    """
    bits, size = substream(streams, pairs), 8 * dtype.itemsize

    def rank(half: Array, remaining: Array) -> Array:
        scaled = (half * remaining.astype(jnp.uint32)) >> 32
        return jnp.where(remaining > 0, scaled, np.uint64(np.iinfo(dtype).max))

    first, second = rank(bits >> 32, n - 2 * pairs), rank(bits & 0xFFFFFFFF, n - 2 * pairs - 1)
    return (first | (second << size)).astype(f"uint{2 * size}")


def unpack_ranks(packed: Array, dtype: np.dtype) -> Array:
    """From [..., draw] to [observation, draw]."""
    shifts = jnp.array([[0], [8 * dtype.itemsize]], packed.dtype)
    return (packed[..., None, :] >> shifts).astype(dtype).reshape(-1, packed.shape[-1])


def remove(below: Array, ranks: Array) -> Array:
    """Update counts [lane, boundary, draw] as ranks [lane, observation, draw] leave the urn."""
    for observation in range(ranks.shape[1]):
        below -= (ranks[:, observation, None] < below).astype(below.dtype)
    return below
