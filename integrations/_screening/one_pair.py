"""The labelled table of one pair of columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ctgpu._statistics.results import Results
from ctgpu._settings import Execution, Settings
from ctgpu._tables.labels import LabelledStrata, LabelledTable
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.strata import Occupied

from .._columns.profile import Profile
from .._columns.sources import Source
from .choice import choose_pairs, read_selection
from ctgpu._datasets.survey_sample import read_sample, test_sample
from .tabulation import Tabulation

_MISSING_LABEL = "(missing)"


def observe_pair(
    source: Source, arguments: Mapping[str, Any], settings: Settings, execution: Execution
) -> tuple[LabelledTable, Results | None]:
    """Cross-tabulate the arguments `x` and `y`, with labels and without empty levels.

    A survey's table does not hold enough to test it, so it comes with its results.
    """
    pairs = [(arguments["x"], arguments["y"])]
    source, selection = read_selection(source, {**arguments, "pairs": pairs})
    tabulation, names, pairing = choose_pairs(source, selection, settings.tests, execution)
    if selection.survey is None:
        return _counted(source, tabulation, names, pairing), None
    sample = read_sample(tabulation, names, pairing)
    (counts,) = (table.counts for table in sample.tables(pairing.columns()))
    rows, columns = (np.flatnonzero(counts.any(axis=axis)) for axis in (1, 0))
    x, y = (level_labels(tabulation.profiles[name]) for name in names)
    labels, titles = ([x[i] for i in rows], [y[j] for j in columns]), map(source.title, names)
    table = LabelledTable(counts[np.ix_(rows, columns)], *labels, next(titles), next(titles))
    return table, test_sample(sample, names, pairing, settings, execution)


def _counted(
    source: Source, tabulation: Tabulation, names: list[Any], pairing: Pairing
) -> LabelledTable:
    selection = tabulation.selection
    counted = tabulation.count(names, pairing)
    cells = counted if isinstance(counted, Occupied) else Occupied.of(counted[0][None, None])
    (rows, row), (columns, column) = (np.unique(side, return_inverse=True) for side in cells[2:4])
    counts = np.zeros((len(rows), len(columns)), np.int64)
    np.add.at(counts, (row, column), cells.counts)
    x, y = (level_labels(tabulation.profiles[name]) for name in names)
    strata = None
    if selection.given:
        numbers, stratum = np.unique(cells.stratum, return_inverse=True)
        cells = Occupied(cells.table, stratum, row, column, cells.counts)
        name = ", ".join(map(source.title, selection.given))
        strata = LabelledStrata(cells, strata_labels(tabulation, numbers), name)
    row_labels, column_labels = [x[i] for i in rows], [y[j] for j in columns]
    row_name, column_name = map(source.title, names)
    return LabelledTable(counts, row_labels, column_labels, row_name, column_name, strata)


def strata_labels(tabulation: Tabulation, numbers: np.ndarray) -> list[str]:
    given = [level_labels(tabulation.profiles[name]) for name in tabulation.selection.given]
    by_stratum = tabulation.strata.levels(numbers).T.tolist()
    return [", ".join(map(list.__getitem__, given, levels)) for levels in by_stratum]


def level_labels(profile: Profile) -> list[str]:
    labels, missing = profile.ordered_labels(), [_MISSING_LABEL] * (profile.n_missing > 0)
    shown = [*map(str, labels), *missing]
    # Quotes tell "1" from 1.
    return shown if len(set(shown)) == len(shown) else [*map(repr, labels), *missing]
