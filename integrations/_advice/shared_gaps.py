"""With `missing="level"`, point out top pairs that only say who skipped both questions."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ctgpu._jobs.pair_data import PairData
from ctgpu._statistics.information import information_of
from ctgpu._support.text import some_names

from .._columns.profile import Profile

_TOP_PAIRS = 20


def advice_on_gaps(
    data: PairData, significant: np.ndarray, profiles: dict[Any, Profile]
) -> Iterator[str]:
    """`significant` are numbers of pairs, the leading ones first."""
    top, carried = significant[:_TOP_PAIRS], []
    for number, columns in zip(top, data.pairing.columns(top), strict=True):
        x, y = (data.names[column] for column in columns)
        if profiles[x].n_missing and profiles[y].n_missing:
            table = data.part(np.array([number])).tables(None).pooled(0)
            if (
                min(table.shape) > 1
                and table.any(axis=0).all()
                and table.any(axis=1).all()
                and _is_carried_by_gaps(table)
            ):
                carried.append((x, y))
    if carried:
        x, y = (some_names([name]) for name in carried[0])
        yield (
            f"{len(carried)} of the top {len(top)} pairs, such as {x} and {y}, mostly say that the "
            'same rows lack both values, as when people skip a section; use missing="drop", or '
            'missing="unticked" for tick boxes'
        )


def _is_carried_by_gaps(table: np.ndarray) -> bool:
    """Whether shared gaps hold over half of its information. Gaps are the last level."""
    (neither, second), (first, both) = gaps = np.add.reduceat(
        np.add.reduceat(table, [0, len(table) - 1], axis=0), [0, table.shape[1] - 1], axis=1
    ).astype(float)
    in_gaps, in_all = (information_of(own[..., None]).excess[0] for own in (gaps, table))
    return bool(both * neither > first * second and 2 * in_gaps > in_all)
