"""Put the table of each finding in words, and keep the tables that a page may show."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset, PairTable, padded_controls
from ctgpu._display.pair_effects import residuals_within_strata
from ctgpu._statistics.information import information_of
from ctgpu._tables.tables import Cells

from .._columns.scales import Scale
from .contrasts import Levels, Within, main_outcome
from .findings import FindingTable
from .sentences import Summary, summary
from .stacking import run_together

# A page takes at least 2 bytes for a cell, and 200 for the rest of a pair.
_KEPT_CELLS, _CELLS_FOR_A_PAIR = 2**21, 100
_CELLS_AT_ONCE = 2**17


def summarise(
    dataset: Dataset, pairs: np.ndarray, scales: dict[int, Scale], targeted: bool
) -> tuple[list[Summary], list[FindingTable]]:
    """Return a sentence for each pair, and the tables of the leading pairs.

    All sentences about a target use the same outcome. If the target has no obvious outcome, its
    first sentence chooses the outcome.
    """
    summaries: list[Summary] = []
    tables, cells, waiting, waiting_cells = [], 0, [], 0
    given = " and ".join(variable.title for variable in dataset.given)
    outcomes: dict[int, Levels | None] = {}
    for (x, y), table in zip(pairs.tolist(), dataset.tables(pairs), strict=True):
        if targeted and x not in outcomes:
            outcomes[x] = main_outcome(scales[x], np.array(dataset.variables[x].totals))
        steps = summary(
            table.effective_counts,
            table.rows,
            scales[x],
            scales[y],
            x_is_outcome=targeted,
            outcome=outcomes.get(x),
            given=given,
            stratum_label=partial(_stratum_label, dataset, table),
        )
        waiting.append(steps)
        waiting_cells += table.counts.size + _CELLS_FOR_A_PAIR
        lacks_outcome = targeted and outcomes[x] is None
        if lacks_outcome or waiting_cells > _CELLS_AT_ONCE:
            summaries += run_together(waiting)
            waiting, waiting_cells = [], 0
        if lacks_outcome and (contrast := summaries[-1].contrast):
            outcomes[x] = contrast.outcome
        if cells <= _KEPT_CELLS:
            tables.append(
                FindingTable(table.counts.sum(axis=0), _residuals(table), *_example(dataset, table))
            )
            cells += table.counts[0].size + _CELLS_FOR_A_PAIR
    return summaries + run_together(waiting), tables


class Confounders(NamedTuple):
    """The columns that reproduce most of a direct link."""

    columns: list[int]
    are_controls: bool  # whether the finding lists them
    are_binned: bool


def with_confounders(
    dataset: Dataset,
    pairs: np.ndarray,
    confounders: dict[int, Confounders],
    summaries: list[Summary],
) -> list[Summary]:
    """Say what becomes of a sentence's contrast within its confounders.

    `confounders` go by the pair's place. Columns that are not among the finding's controls are
    named only for a paradox.
    """
    summaries = list(summaries)
    if not confounders:
        return summaries
    controls = padded_controls([one.columns for one in confounders.values()])
    tables = dataset.tables(pairs[list(confounders)], controls)
    for (place, found), table in zip(confounders.items(), tables, strict=True):
        said, counts = summaries[place], table.effective_counts
        within = said.contrast and Within.of(
            said.contrast, counts.mT if said.x_is_outcome else counts
        )
        if within and (found.are_controls or within.is_paradox):
            titles = " and ".join(
                f"“{dataset.variables[column].title}”" for column in found.columns
            )
            remark = within.remark(titles, are_binned=found.are_binned)
            summaries[place] = said.with_remark(", ", remark)
    return summaries


def _example(dataset: Dataset, table: PairTable) -> tuple[np.ndarray | None, str]:
    """Return the counts and the name of the most informative stratum.

    The page shows this stratum because the sum of all strata can mislead.
    """
    if not dataset.given:
        return None, ""
    place = int(information_of(np.moveaxis(table.counts, 0, -1)).mutual.round(9).argmax())
    given = ", ".join(variable.title for variable in dataset.given)
    return table.counts[place], f"where {given} is “{_stratum_label(dataset, table, place)}”"


def _stratum_label(dataset: Dataset, table: PairTable, place: int) -> str:
    return dataset.strata_labels(table.strata[[place]])[0]


def _residuals(table: PairTable) -> np.ndarray | None:
    if len(table.counts) == 1:
        return None
    cells, pooled = Cells.of(table.counts[None]), table.counts.sum(axis=0)
    return residuals_within_strata(pooled, cells, len(table.counts)).adjusted
