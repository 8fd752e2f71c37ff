"""Test each level of each group against a reference group, for all columns at once."""

from collections.abc import Iterator

import numpy as np

from ctgpu._engine.workers import Execution
from ctgpu._methods.stages import results_of
from ctgpu._settings import Settings, SettingsRequest
from ctgpu._statistics.differences import fourfold_tables
from ctgpu._tables.cells import Cells
from ctgpu._tables.tables import Tables

_RESOLUTION = 1e-4


def level_pvalues(
    tables: list[np.ndarray], reference: int, settings: Settings, execution: Execution
) -> Iterator[np.ndarray]:
    """From counts [stratum, group, level] to p-values [group, level].

    Without strata, the test is Fisher's. With strata, it is the Cochran–Mantel–Haenszel test, by
    permutation.
    """
    wanted = [_distinct_tests(counts, reference) for counts in tables]
    fourfold = list(map(fourfold_tables, tables, [reference] * len(tables), wanted))
    firsts = np.cumsum([0, *map(len, fourfold)])
    if settings.stratified:
        cells = (Cells.of(counts) for counts in fourfold)
        numbered = [
            one._replace(table=one.table + first) for one, first in zip(cells, firsts, strict=False)
        ]
        batch = Tables.from_cells(Cells.joined(numbered), np.full((firsts[-1], 2), 2))
        request = SettingsRequest(tests="cmh", resolution=_RESOLUTION, seed=settings.seed)
    else:
        batch = Tables.from_array(np.concatenate(fourfold)[:, 0])
        request = SettingsRequest(tests="fisher", method="exact")
    batch = batch.without_empty_levels()
    checked = request.checked(stratified=settings.stratified)
    found = results_of(batch, batch.fingerprints, checked, execution).pvalues.pvalue[:, 0]
    for is_tested, first, stop in zip(wanted, firsts, firsts[1:], strict=False):
        pvalues = np.full(is_tested.shape, np.nan)
        pvalues[is_tested] = found[first:stop]
        if len(pvalues.T) == 2:
            pvalues[:, 1] = pvalues[:, 0]
        yield pvalues


def _distinct_tests(counts: np.ndarray, reference: int) -> np.ndarray:
    """Mark the tests [group, level] that must be run.

    The reference group needs no test. If there are two levels, the second shares the first's test.
    """
    _, groups, levels = counts.shape
    is_distinct = np.ones((groups, levels), bool)
    is_distinct[reference] = False
    if levels == 2:
        is_distinct[:, 1] = False
    return is_distinct
