"""The dataset of independent observations, or of their counts. It tests by permutation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ctgpu._counting.counter import CountedPairs
from ctgpu._datasets.by_group import RowsByGroup
from ctgpu._datasets.dataset import Dataset, HeldRows, PairTable, Stack, SuitedTests, Variable
from ctgpu._engine.workers import Execution
from ctgpu._methods.stages import analyse_given, results_of
from ctgpu._settings import Settings, SettingsRequest
from ctgpu._statistics.fourfold import fourfolds, odds_ratios
from ctgpu._statistics.groups import GroupEstimates, against_reference, group_estimates
from ctgpu._statistics.information import Information, Links, information_in
from ctgpu._statistics.results import Results
from ctgpu._support.keys import Combinations, group_by
from ctgpu._support.records import joined
from ctgpu._support.threads import one_ahead
from ctgpu._tables.codes import Codes
from ctgpu._tables.labels import LabelledTable
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.tables import Cells, Tables

_CELLS_AT_ONCE = 2**21
_BYTES_PER_TABLE = 60  # memory beyond a table's cells, while all tables are counted at once
_RESOLUTION = 1e-4


@dataclass(frozen=True, kw_only=True)
class IndependentRows(Dataset):
    suited_tests = SuitedTests(
        conditional=("g", "cmh"),
        for_thin_strata=("cmh",),
        pooled="cmh",
        fourfold="fisher",
    )

    @classmethod
    def without_rows(cls, names: list[str], counted: CountedPairs) -> "IndependentRows":
        """Make a dataset that has only the tables of a screen, as a checkpoint stores them."""
        return cls(
            variables=[Variable(name, name, [], []) for name in names],
            given=[],
            strata=Combinations(()),
            rows=HeldRows(Codes(np.zeros((len(names), 0), np.int8))),
            row_count=0,
            observations=int(counted.counted.totals.max()),
            counted=counted,
        )

    def has_smaller_rows(self, pairing: Pairing) -> bool:
        if isinstance(self.rows, RowsByGroup):
            return False
        cells = pairing.total(self.levels) * self.most_tested_strata
        return self.row_count * len(self.variables) <= 8 * cells + _BYTES_PER_TABLE * len(pairing)

    def tables(self, pairs: np.ndarray, controls: np.ndarray | None = None) -> Iterator[PairTable]:
        for tables in self._count_in_runs(pairs, controls):
            yield from (PairTable.of_counts(*tables.by_stratum(one)) for one in range(len(tables)))

    def _count_rows(self, pairs: np.ndarray, controls: np.ndarray | None) -> Tables:
        if isinstance(self.rows, RowsByGroup) and controls is None:
            return self.rows.count(pairs)
        return super()._count_rows(pairs, controls)

    def stacks(self, pairs: np.ndarray) -> Iterator[Stack]:
        done = 0
        for tables in self._count_in_runs(pairs, None):
            for places, counts in tables.stacks():
                ratios, (is_fourfold, cells) = np.full((3, len(places)), np.nan), fourfolds(counts)
                ratios[:, is_fourfold] = odds_ratios(np.moveaxis(cells, 0, -1))
                yield Stack(done + places, counts, ratios)
            done += len(tables)

    def links(self, pairs: np.ndarray, controls: np.ndarray | None = None) -> Links:
        def measure(tables: Tables) -> tuple[np.ndarray, Information]:
            return tables.totals, information_in(tables.without_empty_levels())

        return Links.joined(pairs, map(measure, one_ahead(self._count_in_runs(pairs, controls))))

    def test(
        self,
        pairs: np.ndarray,
        settings: Settings,
        execution: Execution,
        controls: np.ndarray | None = None,
        *,
        warns: bool = False,
    ) -> Results:
        settings = replace(settings, stratified=bool(self.given) or controls is not None)
        runs = one_ahead(run.without_empty_levels() for run in self._count_in_runs(pairs, controls))
        return joined([results_of(run, run.fingerprints, settings, execution) for run in runs])

    def group_estimates(self, pairs: np.ndarray, reference: int) -> Iterator[GroupEstimates]:
        return group_estimates([table.counts for table in self.tables(pairs)], reference)

    def level_pvalues(
        self, pairs: np.ndarray, reference: int, settings: Settings, execution: Execution
    ) -> Iterator[np.ndarray]:
        """Without strata, the test is Fisher's. With strata, it is the CMH test, by permutation."""
        tables = [table.counts for table in self.tables(pairs)]
        wanted = [_distinct_tests(counts, reference) for counts in tables]
        fourfold = [
            np.moveaxis(against_reference(counts, reference)[..., is_tested], -1, 0)
            for counts, is_tested in zip(tables, wanted, strict=True)
        ]
        firsts = np.cumsum([0, *map(len, fourfold)])
        if settings.stratified:
            cells = zip(map(Cells.of, fourfold), firsts, strict=False)
            numbered = [one._replace(table=one.table + first) for one, first in cells]
            batch = Tables.from_cells(joined(numbered), np.full((firsts[-1], 2), 2))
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

    def test_one(
        self, pair: np.ndarray, settings: Settings, execution: Execution
    ) -> tuple[LabelledTable, Results]:
        tables = self.count(pair[None])
        table = self._labelled(pair, tables.cells())
        # A one-sided test takes any table that has two levels left on each side.
        return table, analyse_given(tables.without_empty_levels(), settings, execution)

    def _count_in_runs(self, pairs: np.ndarray, controls: np.ndarray | None) -> Iterator[Tables]:
        """Count runs of pairs, each with a bounded number of cells."""
        shapes, strata = self.levels[pairs].astype(float), self.most_strata(len(pairs), controls)
        # A stratum's table has no more levels than the stratum has rows.
        of_stratum = shapes.clip(
            max=(self.row_count / strata.clip(min=1)).clip(min=1)[:, None]
        ).prod(axis=1)
        cells = np.maximum(shapes.prod(axis=1), of_stratum * strata.clip(max=self.row_count))
        for run in group_by(cells.cumsum() // _CELLS_AT_ONCE):
            yield self.count(pairs[run], None if controls is None else controls[run])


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
