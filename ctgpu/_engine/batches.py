"""Blocks of draws to make, and batches of them that are drawn into one buffer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Blocks(NamedTuple):
    """Blocks of draws, each for one table. Arrays are [block]."""

    tables: np.ndarray
    firsts: np.ndarray  # the number of the first draw


@dataclass(frozen=True)
class Batch:
    blocks: Blocks
    row_marks: np.ndarray  # [block, row + 1]
    column_marks: np.ndarray  # [block, column + 1]
    slots: int
    # (machine, sums, offset) -> sums, with `offset` added to the number of every draw.
    draw: Callable[[Any, Any, np.int64], Any]


def repeat_tables(count: int, draws: range, width: int, items: int) -> tuple[Blocks, range]:
    """Give a few tables several blocks each. Return the offsets at which these cover `draws`."""
    needed = -(-len(draws) // width)
    turns = -(-needed // max(items // count, 1))
    copies = -(-needed // turns)
    firsts = (draws.start + width * np.arange(copies)).repeat(count)
    return Blocks(np.tile(np.arange(count), copies), firsts), range(0, len(draws), copies * width)
