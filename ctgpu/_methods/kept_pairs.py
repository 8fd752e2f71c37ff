"""What a job keeps of the tables that it has tested so far."""

from dataclasses import dataclass

import numpy as np

from ctgpu._methods.pending import Pending
from ctgpu._statistics.results import Results
from ctgpu._support.records import extend, joined


@dataclass(frozen=True)
class LeftOut:
    """One test's p-values of the pairs that a screen does not keep. They count in adjusting."""

    values: np.ndarray
    repeats: np.ndarray

    @classmethod
    def of(cls, pvalues: np.ndarray) -> "LeftOut":
        values, repeats = np.unique(pvalues[~np.isnan(pvalues)], return_counts=True)
        return cls(values, repeats.astype(np.int32))


@dataclass(frozen=True)
class KeptPairs:
    numbers: np.ndarray  # [pair]: as in `Pairing`
    results: Results
    left_out: tuple[LeftOut, ...]  # [test]

    @classmethod
    def of_all(cls, results: Results) -> "KeptPairs":
        count, tests = results.pvalues.pvalue.shape
        return cls(np.arange(count), results, (LeftOut.of(np.zeros(0)),) * tests)


@dataclass(frozen=True)
class Begun:
    """One block after its early methods, or several such blocks joined."""

    kept: KeptPairs
    is_pending: np.ndarray  # [kept pair]: whether its p-values are still to come
    pending: Pending  # the pairs that `is_pending` marks
    families: np.ndarray  # [block, score]: how many pairs have a statistic


def with_block(so_far: Begun | None, block: Begun) -> Begun:
    """Add a block to the earlier blocks. `so_far` grows in place, so it is never held twice."""
    if so_far is None:
        return joined([block])
    extend(so_far, block)
    return so_far
