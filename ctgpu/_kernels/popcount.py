"""The kernel of cross-tabulation: a matrix product of bits, in integers."""

import jax.numpy as jnp
from jax import lax

from ctgpu._samplers.indexing import fold
from ctgpu._support.numerics import Array

_UNROLLED_WORDS = 16


def count_shared_bits(
    fixed_length: bool, _buffers: None, left: Array, right: Array, words: Array
) -> tuple[None, Array]:
    """Count the bits [left level, right level] set in both of uint64 [word, level].

    Past the first `words`, all bits must be 0.
    """
    if fixed_length:
        shared = lax.population_count(left[:, :, None] & right[:, None])
        return None, shared.sum(axis=0, dtype=jnp.int32)

    def add(step: Array, total: Array) -> Array:
        one, other = (
            lax.dynamic_slice_in_dim(side, step * _UNROLLED_WORDS, _UNROLLED_WORDS)
            for side in (left, right)
        )
        for word in range(_UNROLLED_WORDS):
            total += lax.population_count(one[word][:, None] & other[word][None])
        return total

    zero = jnp.zeros((left.shape[1], right.shape[1]), jnp.uint64)
    steps = (words + _UNROLLED_WORDS - 1) // _UNROLLED_WORDS
    return None, fold(steps, add, zero).astype(jnp.int32)
