"""What testing gives for a set of tables. NaN marks what is undefined."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np


class Caveat(IntEnum):
    """Why a test's p-value says less than it seems to, or why there is none."""

    NONE = 0
    NEARLY_DEGENERATE = 1  # hardly any permutation changes the statistic
    DEGENERATE = 2
    # In a survey:
    RARE_LEVELS = 3
    FEW_CLUSTERS = 4
    NO_VARIANCE = 5
    FEW_ROWS = 6
    MANY_CELLS = 7
    # With a one-sided alternative:
    NO_SIDES = 8


@dataclass(frozen=True)
class Description:
    """The figures that need only the observed tables."""

    statistic: np.ndarray  # [table, test]
    cramers_v: np.ndarray  # [table]
    cramers_v_corrected: np.ndarray  # [table]
    n: np.ndarray  # [table]
    dof: np.ndarray  # [table, test]
    min_expected: np.ndarray  # [table]
    pvalue_asymptotic: np.ndarray  # [table, test]
    caveat: np.ndarray  # [table, test]: a `Caveat`
    n_strata: np.ndarray | None = None  # [table]


@dataclass(frozen=True)
class PValues:
    pvalue: np.ndarray  # [table, test]
    n_resamples: np.ndarray  # [table, test]
    stderr: np.ndarray  # [table, test]: infinite where splitting stalled
    at_floor: np.ndarray  # [table, test]
    is_exact: np.ndarray  # [table], or [table, test] once tests of different tables are joined

    @classmethod
    def approximate(cls, pvalue: np.ndarray) -> "PValues":
        return cls(
            pvalue=pvalue,
            n_resamples=np.zeros(pvalue.shape, np.int64),
            stderr=np.full(pvalue.shape, np.nan),
            at_floor=np.zeros(pvalue.shape, bool),
            is_exact=np.zeros(len(pvalue), bool),
        )


@dataclass(frozen=True)
class Results:
    description: Description
    pvalues: PValues

    def of_tests(self, places: list[int]) -> "Results":
        """Return a copy with the tests at these places, which may repeat."""
        pvalue = self.pvalues.pvalue
        is_exact = np.broadcast_to(np.atleast_2d(self.pvalues.is_exact.T).T, pvalue.shape)

        def picked(record: Any) -> Any:
            arrays = {name: array[:, places] for name, array in _by_test(record).items()}
            return replace(record, **arrays)

        return Results(picked(self.description), picked(replace(self.pvalues, is_exact=is_exact)))

    def put_test(self, tables: np.ndarray, place: int, other: "Results") -> None:
        """Overwrite one test of some tables. The figures of a table as a whole stay."""
        other = other.of_tests([0])
        for own, given in ((self.description, other.description), (self.pvalues, other.pvalues)):
            for name, array in _by_test(own).items():
                array[tables, place] = getattr(given, name)[:, 0]


def _by_test(record: object) -> dict[str, np.ndarray]:
    return {name: array for name, array in vars(record).items() if np.ndim(array) == 2}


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
