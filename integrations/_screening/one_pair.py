"""The labelled table of one pair of columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ctgpu._inference.settings import Execution, Settings
from ctgpu._tables.labels import LabelledStrata, LabelledTable
from ctgpu._tables.strata import Occupied

from .._columns.profile import Profile
from .._sources.frames import Source
from .choice import choose_pairs, read_request

_MISSING_LABEL = "(missing)"


def pair_table(
    source: Source, arguments: Mapping[str, Any], settings: Settings, execution: Execution
) -> LabelledTable:
    """Cross-tabulate the arguments `x` and `y`, with labels and without empty levels."""
    source, request = read_request(
        source, {**arguments, "pairs": [(arguments["x"], arguments["y"])]}
    )
    tabulation, names, pairing = choose_pairs(source, request, settings.tests, execution)
    counted = tabulation.count(names, pairing)
    cells = counted if isinstance(counted, Occupied) else Occupied.of(counted[0][None, None])
    (rows, row), (columns, column) = (np.unique(side, return_inverse=True) for side in cells[2:4])
    counts = np.zeros((len(rows), len(columns)), np.int64)
    np.add.at(counts, (row, column), cells.counts)
    x, y, *given = (_labels(tabulation.profiles[name]) for name in (*names, *request.given))
    strata = None
    if given:
        in_order = sorted(tabulation.strata_levels().items(), key=lambda item: item[1])
        places = {stratum: place for place, (stratum, _) in enumerate(in_order)}
        stratum = np.array([places[one] for one in cells.stratum.tolist()], np.int64)
        order = np.argsort(stratum, kind="stable")
        cells = Occupied(
            *(field[order] for field in (cells.table, stratum, row, column, cells.counts))
        )
        labels = [", ".join(map(list.__getitem__, given, levels)) for _, levels in in_order]
        strata = LabelledStrata(cells, labels, ", ".join(map(str, request.given)))
    return LabelledTable(
        counts, [x[i] for i in rows], [y[j] for j in columns], str(names[0]), str(names[1]), strata
    )


def _labels(profile: Profile) -> list[str]:
    labels, missing = profile.ordered_labels(), [_MISSING_LABEL] * (profile.n_missing > 0)
    shown = [*map(str, labels), *missing]
    # Quotes tell "1" from 1.
    return shown if len(set(shown)) == len(shown) else [*map(repr, labels), *missing]
