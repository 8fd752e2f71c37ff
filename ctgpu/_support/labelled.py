"""A long column of a few labels, which need not become Python objects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Labelled:
    codes: np.ndarray  # [row]: places in `labels`
    labels: Sequence[Any]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.fromiter(self.labels, object, len(self.labels))[self.codes]
