"""Point out where a survey is too small for its approximate tests."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ctgpu._support.text import some_names
from ctgpu._surveys.design import Design
from ctgpu._surveys.design_tests import FEWEST_EFFECTIVE_ROWS, DesignTests

# With fewer clusters than this beyond the strata, a variance is little more than a guess.
_FEWEST_DOF = 10


def advice_on_clusters(design: Design) -> Iterator[str]:
    if design.dof < _FEWEST_DOF:
        yield (
            f"the sample has too few clusters for reliable p-values: {design.clusters.sum()} in "
            f"{len(design.clusters)} stratum(s) leave {design.dof} degree(s) of freedom, and the "
            f"test needs about {_FEWEST_DOF}. Take them as a rough guide"
        )


def advice_on_rare_levels(found: DesignTests, pairs: np.ndarray, names: list[Any]) -> Iterator[str]:
    is_rare = (found.rare_levels > 0) & (found.dof > 0)[:, None]
    if is_rare.any():
        columns, uses = np.unique(pairs[is_rare], return_counts=True)
        worst = [names[column] for column in columns[np.argsort(-uses, kind="stable")]]
        yield (
            f"in {is_rare.any(axis=1).sum():,} pair(s), a level of {some_names(worst)} is too rare "
            f"for a survey's test to see much in it, with under {FEWEST_EFFECTIVE_ROWS} effective "
            "rows; merge rare levels"
        )
