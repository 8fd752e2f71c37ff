"""Put the table of each finding in words, and keep the tables that a page may show."""

import numpy as np

from ctgpu._datasets.dataset import Dataset, PairTable
from ctgpu._display.pair_effects import residuals_within_strata
from ctgpu._statistics.information import information_of
from ctgpu._tables.strata import Occupied

from .findings import FindingTable
from .sentences import Summary, Variable, summary

_STRATA_TRIED = 8
# A page takes at least 2 bytes for a cell, and 200 for the rest of a pair.
_KEPT_CELLS, _CELLS_FOR_A_PAIR = 2**21, 100


def summarise(
    dataset: Dataset, pairs: np.ndarray, targeted: bool
) -> tuple[list[Summary], list[FindingTable]]:
    summaries, tables, cells = [], [], 0
    for ends, table in zip(pairs.tolist(), dataset.tables(pairs), strict=True):
        x, y = (Variable(one.title, one.labels) for one in (dataset.variables[end] for end in ends))
        if dataset.given:
            said, quoted = _in_one_stratum(dataset, table, x, y, targeted)
        else:
            said, quoted = summary(table.counts[0], table.rows[0], x, y, targeted), None
        summaries.append(said)
        if cells <= _KEPT_CELLS:
            tables.append(FindingTable(table.counts.sum(axis=0), _residuals(table), quoted))
            cells += table.counts[0].size + _CELLS_FOR_A_PAIR
    return summaries, tables


def _in_one_stratum(
    dataset: Dataset, table: PairTable, x: Variable, y: Variable, targeted: bool
) -> tuple[Summary, np.ndarray]:
    """A sentence is about one of the most telling strata, as their sum can mislead."""
    mutual = information_of(np.moveaxis(table.counts, 0, -1)).mutual.round(9)
    said = {
        place: summary(table.counts[place], table.rows[place], x, y, targeted)
        for place in np.argsort(-mutual, kind="stable")[:_STRATA_TRIED].tolist()
        if min(np.count_nonzero(table.counts[place].any(axis)) for axis in (0, 1)) > 1
    }
    place = next((place for place in said if said[place].shares), next(iter(said)))
    given = ", ".join(variable.title for variable in dataset.given)
    where = f"where {given} is “{dataset.strata_labels(table.strata[[place]])[0]}”"
    within = said[place]._replace(text=f"{where}, {said[place].text}", where=where)
    return within, table.counts[place]


def _residuals(table: PairTable) -> np.ndarray | None:
    if len(table.counts) == 1:
        return None
    cells, pooled = Occupied.of(table.counts[None]), table.counts.sum(axis=0)
    return residuals_within_strata(pooled, cells, len(table.counts)).adjusted
