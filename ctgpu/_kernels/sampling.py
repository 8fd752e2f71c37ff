"""The kernels that draw null tables into `sums`. Their draws are numbered from `offset` on."""

import jax.numpy as jnp
from jax import lax

from ctgpu._kernels.inputs import RUN, Fill, Runs, Walk
from ctgpu._samplers import urn
from ctgpu._samplers.cellwise import LAWS, Drawn
from ctgpu._samplers.counts import draw_count
from ctgpu._samplers.indexing import anywhere, at, fold, once, put, take
from ctgpu._support.numerics import Array
from ctgpu._support.streams import substream

# Steps per turn of an accelerator's loop, which pays a launch for counting each turn.
_UNROLLED_STEPS = 4


def draw_streams(keys: Array, firsts: Array, width: int) -> Array:
    """From [lane] to [lane, draw]."""
    return substream(keys[:, None], firsts[:, None] + jnp.arange(width))


def walk_urns(
    stride: int, buffers: tuple[Array, Array | None], walk: Walk, offset: Array
) -> tuple[tuple[Array, Array | None], None]:
    """Take up to `stride` observations a step.

    A CPU brings a second buffer, for ranks [rank, draw]. Without it, loops have fixed lengths.
    """
    sums, ranks = buffers
    if fixed_length := ranks is None:
        ranks = jnp.zeros((walk.runs.n.size * RUN, sums.shape[1]), walk.ends.dtype)
    ranks = _record(ranks, walk.runs, 1 if fixed_length else walk.run_steps, offset)
    shape = (*walk.ends.shape[1:], sums.shape[1])

    def walk_span(span: Array, sums: Array) -> Array:
        ends, origin = at(walk.ends, span)[..., None], at(walk.origins, span)
        first = 0 if fixed_length else at(walk.span_starts, span)

        def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            starts, stops, target = at((walk.starts, walk.stops, walk.targets), first + index)
            places = starts[:, None] + jnp.arange(stride, dtype=starts.dtype)
            leaving = take(ranks, jnp.where(places < stops[:, None], places, 0))
            if fixed_length:
                # As outputs of one launch, a lane's boundaries share the fetching of each rank.
                parts = [urn.remove(part, leaving) for part in jnp.split(state[1], shape[1], 1)]
                below = jnp.concatenate(lax.optimization_barrier(parts), axis=1)
            else:
                below = urn.remove(state[1], leaving)
            return put(state[0], (ends - below).reshape(-1, shape[2]), target), below

        taken = lax.dynamic_slice_in_dim(sums, origin.clip(min=0), shape[0] * shape[1])
        below = ends - jnp.where(origin < 0, 0, taken.astype(ends.dtype).reshape(shape))
        steps = len(walk.targets) if fixed_length else at(walk.span_starts, span + 1) - first
        return fold(steps, step, (sums, below), _UNROLLED_STEPS)[0]

    sums = fold(1 if fixed_length else walk.spans, walk_span, sums)
    return (sums, None if fixed_length else ranks), None


def _record(ranks: Array, runs: Runs, steps: Array, offset: Array) -> Array:
    def record(step: Array, ranks: Array) -> Array:
        keys, firsts, positions, n = at(runs, step)
        streams = once(lambda: draw_streams(keys, firsts + offset, ranks.shape[1]), steps)
        pairs = ((positions[:, None] >> 1) + jnp.arange(RUN // 2, dtype=positions.dtype))[..., None]
        packed = once(
            lambda: urn.paired_ranks(streams[:, None], pairs, n[:, None, None], ranks.dtype), steps
        )
        return put(ranks, urn.unpack_ranks(packed, ranks.dtype), step * len(keys) * RUN)

    return fold(steps, record, ranks)


def fill_cells(
    law: str,
    effort: tuple[int, int] | None,
    sums: Array,
    fill: Fill,
    steps: Array,
    first_slot: Array,
    offset: Array,
) -> tuple[Array, Array]:
    """With an `effort`, all loops have fixed lengths, and the result says if one was too short."""
    lanes, width = fill.keys.shape[1], sums.shape[1]

    def draw(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sums, around, unfinished = state
        keys, firsts, _, constants = at(fill, step)
        corner, above, left, earlier_rows = around.astype(jnp.float64)
        drawn = Drawn(corner, above - corner, left - corner, earlier_rows)
        streams = draw_streams(keys, firsts + offset, width)
        cell = LAWS[law](drawn, *constants[..., None])
        count = draw_count(streams, cell, sums.dtype == jnp.uint16, effort)
        sums = put(sums, count + above + drawn.left, first_slot + step * lanes)
        if effort:
            unfinished |= anywhere(count < 0)
        # Read a step ahead, or XLA would copy the buffer to read and write it in one pass.
        return sums, take(sums, at(fill.neighbours, step + 1)), unfinished

    start = (sums, take(sums, fill.neighbours[0]), jnp.array(False))
    sums, _, unfinished = fold(len(fill.keys) if effort else steps, draw, start)
    return sums, unfinished
