"""Rows of categorical columns as small integers."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Codes:
    values: np.ndarray  # [column, row]: from 0, with −1 for a gap
    # [row]: whole numbers that count observations, or a survey's weights as shares of the largest
    weights: np.ndarray | None = None
    strata: np.ndarray | None = None  # [row]: the `Combinations` of the given columns
    groups: np.ndarray | None = None  # [row]: as in a survey's `Design`

    def of_columns(self, columns: np.ndarray) -> "Codes":
        return replace(self, values=self.values[columns])
