"""Resample a list of tables on a CPU, in one call of `resample_list`."""

from typing import Any

import numpy as np

from ctgpu._engine.calls import padded
from ctgpu._engine.compiling import Buffer, Runner
from ctgpu._engine.costs import MAX_URN_N, chunks_of
from ctgpu._kernels.inputs import CHUNK, Draws, Walks
from ctgpu._methods.resampling.corners import FIRST_SLOT
from ctgpu._methods.resampling.cpu_kernel import STEP, Workspace, resample_list
from ctgpu._methods.resampling.planning import TABLES, Batch, Listing

# How many snapshots of a chunk the buffer holds. All snapshots of one strip must fit, and the
# buffer should stay in the cache.
_SNAPSHOTS = 2**12
# What a snapshot costs, in observations walked.
_SNAPSHOT_COST = 5


def loop_through(listing: Listing, draws: Draws, sums: Any, runner: Runner) -> Any:
    batch, count = listing.batch, np.int32(len(listing.batch.keys))
    walks = _walks(batch) if batch.sampler == "urn" else None
    with runner.workspace(*_buffers(batch)) as space:
        data = (listing.listed, count, walks, listing.asked, draws)
        space[:], sums = runner.call(resample_list, (batch.spec,), (Workspace(*space), sums), *data)
    return sums


def _buffers(batch: Batch) -> Workspace:
    spec, by_urn = batch.spec, batch.sampler == "urn"
    width, narrow = spec.width, spec.count_type
    # Integers of 32 bits convert to floats fastest.
    wide = np.promote_types(narrow, np.int32)
    observations = min(spec.largest_n, MAX_URN_N) + STEP
    totals = ((spec.cells, 2, 1), np.dtype(float))
    return Workspace(
        corners=Buffer((FIRST_SLOT + 2 * spec.cells, width), narrow),
        counts=Buffer((spec.cells, width), wide),
        totals=Buffer(*totals) if spec.fixed == "both" else Buffer((spec.cells, 2, width), wide),
        ranks=Buffer((observations if by_urn else 1, width), narrow),
        snapshots=Buffer((_SNAPSHOTS if by_urn else 1, CHUNK, width), narrow),
    )


def _walks(batch: Batch) -> Walks:
    """Plan how many ranks each urn draws, how far each strip walks, and the snapshots' stride.

    A strip walks until each of its tables has only its last row left. An urn draws enough ranks for
    the longest walk among its strips.

    With a stride of s, a walk takes length / s snapshots, and the detour to each row's end is s / 2
    on average. The stride makes the sum of both costs least, as long as the snapshots fit the
    buffer.
    """
    margins = batch.margins
    lengths = margins.sides.before_largest[margins.rows].astype(np.int32)
    strips, urns = np.flatnonzero(batch.opens_strip()), np.flatnonzero(batch.opens_urn())
    walks = Walks(*np.zeros((3, len(lengths)), np.int32))
    walks.ranks[urns] = np.maximum.reduceat(lengths, urns)
    walks.lengths[strips] = longest = np.maximum.reduceat(lengths, strips)
    best = np.sqrt(2 * _SNAPSHOT_COST * longest / np.add.reduceat(margins.heights - 1, strips))
    fitting = longest / (_SNAPSHOTS // chunks_of(margins.widths[strips] - 1) - 1)
    steps = np.maximum(np.round(best / STEP), np.floor(fitting / STEP) + 1)
    walks.strides[:] = (STEP * steps).repeat(np.diff(strips, append=len(lengths)))
    return Walks(*(padded(field, TABLES) for field in walks))
