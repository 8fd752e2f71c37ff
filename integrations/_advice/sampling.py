"""Point out weights and labels of a survey that are probably not meant as they were read."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ctgpu._support.text import percentage, some_names
from ctgpu._surveys.design_tests import FEWEST_EFFECTIVE_ROWS


class WeightSummary(NamedTuple):
    """A summary of the survey weights in the rows read so far."""

    rows: int = 0
    total: float = 0
    root_of_squares: float = 0  # the sum of the squares itself could overflow
    largest: float = 0
    row_of_largest: int = 0

    def followed_by(self, weights: np.ndarray) -> "WeightSummary":
        if not len(weights):
            return self
        place = int(weights.argmax())
        return WeightSummary(
            rows=self.rows + len(weights),
            total=self.total + float(weights.sum()),
            root_of_squares=float(np.hypot.reduce(weights, initial=self.root_of_squares)),
            largest=max(self.largest, float(weights[place])),
            row_of_largest=(
                self.rows + place if weights[place] > self.largest else self.row_of_largest
            ),
        )


def advice_on_weights(name: Any, weights: WeightSummary, rows: int) -> Iterator[str]:
    """Name the largest weight if it halves the precision, or if a few rows hold most weight."""
    effective_n = (weights.total / weights.root_of_squares) ** 2
    is_dominant = 2 * (weights.largest / weights.root_of_squares) ** 2 > 1
    if (is_dominant or effective_n < FEWEST_EFFECTIVE_ROWS) and 2 * effective_n < rows:
        yield (
            f"the survey weight {weights.largest:.12g} in row {weights.row_of_largest + 1:,} of "
            f"{name!r} is {percentage(weights.largest / weights.total)} of all the weight, and "
            f"the {rows:,} rows are worth {effective_n:,.1f} of equal weight. If it is a code for "
            "a missing weight, give such rows 0; otherwise trim the largest weights"
        )


def advice_on_merged_labels(part: str, name: Any, merged: list[Any]) -> Iterator[str]:
    """`merged` are different labels that spell the same."""
    if merged:
        yield (
            f"the {part} {some_names(merged)} in {name!r} are taken for one, as they spell the "
            "same. If they are one, store the column with one type; if not, rename one"
        )
