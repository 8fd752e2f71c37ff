"""What is found for a batch of tables, or for the pairs of a screen."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass
class Description:
    """What the observed tables alone give. NaN marks what is undefined."""

    statistic: np.ndarray  # [table, test]
    cramers_v: np.ndarray  # [table]
    cramers_v_corrected: np.ndarray  # [table]
    n: np.ndarray  # [table]
    dof: np.ndarray  # [table, test]
    min_expected: np.ndarray  # [table]
    pvalue_asymptotic: np.ndarray  # [table, test]
    blindness: np.ndarray  # [table, test]: a `Blindness`
    n_strata: np.ndarray | None  # [table]


@dataclass
class PValues:
    pvalue: np.ndarray  # [table, test]: NaN if there is none
    n_resamples: np.ndarray  # [table, test]
    stderr: np.ndarray  # [table, test]: infinite where splitting stalled
    at_floor: np.ndarray  # [table, test]
    is_exact: np.ndarray  # [table]
    is_pending: np.ndarray  # [table]: whether its p-values come from a `Pending` tally

    @classmethod
    def without_draws(cls, pvalue: np.ndarray) -> "PValues":
        return cls(
            pvalue=pvalue,
            n_resamples=np.zeros(pvalue.shape, np.int64),
            stderr=np.full(pvalue.shape, np.nan),
            at_floor=np.zeros(pvalue.shape, bool),
            is_exact=np.zeros(len(pvalue), bool),
            is_pending=np.zeros(len(pvalue), bool),
        )


@dataclass
class Results(PValues, Description):
    @classmethod
    def of(cls, pvalues: PValues, description: Description) -> "Results":
        return cls(**vars(pvalues), **vars(description))


class Adjusted(NamedTuple):
    """Arrays are [table, test]."""

    pvalue_adjusted: np.ndarray
    significant: np.ndarray


@dataclass
class LeftOut:
    """One test's p-values of the pairs that a screen does not keep. They count in adjusting."""

    values: np.ndarray
    repeats: np.ndarray

    @classmethod
    def of(cls, pvalues: np.ndarray) -> "LeftOut":
        values, repeats = np.unique(pvalues[~np.isnan(pvalues)], return_counts=True)
        return cls(values, repeats.astype(np.int32))


@dataclass
class PairResults:
    """Of the pairs that a screen keeps."""

    numbers: np.ndarray  # [pair]: as in `Pairing`
    kept: Results
    left_out: tuple[LeftOut, ...]  # [test]

    @classmethod
    def of_all(cls, results: Results) -> "PairResults":
        count, tests = results.pvalue.shape
        return cls(np.arange(count), results, (LeftOut.of(np.zeros(0)),) * tests)
