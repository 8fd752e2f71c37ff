"""The kernel of cross-tabulation: a matrix product of bits, in integers."""

from jax import lax

from ctgpu._kernels.indexing import at, fold, put
from ctgpu._support.numerics import Array


def count_shared_bits(
    side_by_side: bool, totals: Array, left: Array, right: Array, targets: Array, steps: Array
) -> Array:
    """Count the bits set in both `left` and `right`, which are uint64 [step, word, level].

    Each step adds its counts to the entry of `totals` [target, left level, right level] that
    `targets` names. `steps` is the number of real steps. In any later step, all bits must be 0.
    """
    if side_by_side:
        shared = lax.population_count(left[..., None] & right[:, :, None])
        return totals.at[targets].add(shared.sum(axis=1, dtype=totals.dtype))

    def add(step: Array, totals: Array) -> Array:
        one, other, target = at((left, right, targets), step)
        words = zip(one, other, strict=True)
        shared = sum(lax.population_count(down[:, None] & across) for down, across in words)
        return put(totals, (at(totals, target) + shared)[None], target)

    return fold(steps, add, totals)
