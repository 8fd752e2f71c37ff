"""With `missing="level"`, point out top pairs that only say who skipped both questions."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._statistics.information import information_of
from ctgpu._support.text import some_names
from ctgpu._support.wording import Argument, Message

from .._columns.profile import Profile

_TOP_PAIRS = 20


def advice_on_gaps(
    dataset: Dataset, significant: np.ndarray, profiles: dict[Any, Profile]
) -> Iterator[str]:
    """`significant` are pairs [pair, 2], the leading ones first."""
    top = significant[:_TOP_PAIRS]
    has_gaps = np.array([profiles[name].n_missing > 0 for name in dataset.names])
    both_gappy = top[has_gaps[top].all(axis=1)]
    tables = zip(both_gappy, dataset.tables(both_gappy), strict=True)
    if carried := [ends for ends, table in tables if _is_carried_by_gaps(table.counts.sum(axis=0))]:
        x, y = (some_names([dataset.names[column]]) for column in carried[0])
        yield Message(
            f"{len(carried)} of the top {len(top)} pairs, such as {x} and {y}, mostly say that the "
            "same rows lack both values, as when people skip a section; use ",
            Argument("missing", "drop"),
            ", or ",
            Argument("missing", "unticked"),
            " for tick boxes",
        )


def _is_carried_by_gaps(table: np.ndarray) -> bool:
    """Whether shared gaps hold over half of its information. Gaps are the last level."""
    (neither, second), (first, both) = gaps = np.add.reduceat(
        np.add.reduceat(table, [0, len(table) - 1], axis=0), [0, table.shape[1] - 1], axis=1
    ).astype(float)
    in_gaps, in_all = (information_of(counts[..., None]).excess[0] for counts in (gaps, table))
    return bool(both * neither > first * second and 2 * in_gaps > in_all)
