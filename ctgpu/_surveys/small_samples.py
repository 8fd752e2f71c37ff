"""Point out where a survey is too small for its approximate tests."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ctgpu._support.text import some_names
from ctgpu._surveys.design_tests import (
    FEWEST_DESIGN_DOF,
    FEWEST_EFFECTIVE_ROWS,
    SampleSizes,
    are_few,
)
from ctgpu._surveys.moments import MOST_CELLS_WITH_STRATA


def advice_on_sample(
    sizes: SampleSizes, varies: np.ndarray, pairs: np.ndarray, names: list[Any]
) -> Iterator[str]:
    """Yield warnings about small samples. `varies` marks the pairs whose columns both vary."""

    def which(is_affected: np.ndarray, size: np.ndarray) -> str:
        """Count the affected pairs, and name the pair with the least `size`."""
        worst = np.flatnonzero(is_affected)[size[is_affected].argmin()]
        x, y = (some_names([names[column]]) for column in pairs[worst])
        return f"{is_affected.sum():,} pair(s), such as {x} and {y},"

    if (is_too_large := varies & sizes.is_too_large).any():
        yield (
            f"{which(is_too_large, sizes.effective_n)} have over {MOST_CELLS_WITH_STRATA:,} cells, "
            "which is too many for a survey's test within strata, and so get no p-value; merge "
            "rare levels"
        )
    varies = varies & ~is_too_large
    if (has_few_rows := varies & are_few(sizes.effective_n)).any():
        yield (
            f"{which(has_few_rows, sizes.effective_n)} have under {FEWEST_EFFECTIVE_ROWS} "
            "effective rows, where a survey's test cannot hold its level, and so get no p-value"
        )
    varies = varies & ~has_few_rows
    if (has_few_clusters := varies & (sizes.design_dof < FEWEST_DESIGN_DOF)).any():
        yield (
            f"{which(has_few_clusters, sizes.design_dof)} have rows in too few clusters for "
            f"reliable p-values: that one has {sizes.design_dof[has_few_clusters].min()} "
            f"degree(s) of freedom (clusters less strata), and the test needs about "
            f"{FEWEST_DESIGN_DOF}. Take them as a rough guide"
        )
    if (is_rare := (sizes.rare_levels > 0) & varies[:, None]).any():
        columns, uses = np.unique(pairs[is_rare], return_counts=True)
        worst = [names[column] for column in columns[np.argsort(-uses, kind="stable")]]
        yield (
            f"in {is_rare.any(axis=1).sum():,} pair(s), a level of {some_names(worst)} is too rare "
            f"for a survey's test to see much in it, with under {FEWEST_EFFECTIVE_ROWS} effective "
            "rows or clusters; merge rare levels"
        )
