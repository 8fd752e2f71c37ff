"""What is kept of the blocks of pairs that are done."""

from dataclasses import dataclass

import numpy as np

from ctgpu._statistics.results import PairResults
from ctgpu._methods.pending import Pending
from ctgpu._support.records import extend, joined


@dataclass
class BlockResults:
    """Of one block, or of several end to end."""

    pairs: PairResults
    pending: Pending  # the kept pairs that go on to later rounds
    families: np.ndarray  # [block, score]: the pairs that have a statistic


def with_block(so_far: BlockResults | None, block: BlockResults) -> BlockResults:
    """Add a block to those before it, in place."""
    if so_far is None:
        return joined([block])
    extend(so_far, block)
    return so_far
