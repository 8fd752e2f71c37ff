"""The dataset of a sample with weights, clusters or strata. It tests by the sample's design."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np

from ctgpu._datasets.by_group import RowsByGroup
from ctgpu._datasets.dataset import Dataset, HeldRows, PairTable, Stack, SuitedTests, Variable
from ctgpu._engine.workers import Execution
from ctgpu._settings import Settings
from ctgpu._statistics.groups import GroupEstimates
from ctgpu._statistics.information import Information, Links, information_of
from ctgpu._statistics.results import Results
from ctgpu._support.keys import group_by
from ctgpu._support.messages import advise
from ctgpu._support.progress import progress_bar
from ctgpu._support.records import joined, taken
from ctgpu._support.threads import ROWS_WORTH_THREADS, on_threads
from ctgpu._support.tuning import tuning
from ctgpu._surveys.covariance import MOST_DENSE_CELLS
from ctgpu._surveys.design_tests import ALONG, SampleSizes, advice_on_sample, design_tests
from ctgpu._surveys.estimates import SampledTable, design_estimates, group_estimates
from ctgpu._surveys.sums import CellSums, Design, SampledRows, cell_sums
from ctgpu._tables.codes import Codes
from ctgpu._tables.labels import LabelledTable
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.tables import Cells, shape_keys

_BYTES_PER_ROW = 40
_ENTRIES_AT_ONCE, _PAIRS_AT_ONCE = 2**18, 128


@dataclass(frozen=True, kw_only=True)
class SurveySample(Dataset):
    design: Design

    # These tests all pool the strata and cost about the same. Clusters inflate information, so it
    # cannot take the place of a test.
    suited_tests = SuitedTests(
        conditional=("chi2", "usp", ALONG),
        for_thin_strata=(),
        pooled="chi2",
        fourfold="chi2",
    )

    @cached_property
    def _held(self) -> SampledRows | None:
        """The rows with the powers of their weights, if they are in memory."""
        rows = self.rows
        return SampledRows.of(rows.codes, self.design) if isinstance(rows, HeldRows) else None

    @cached_property
    def _effective_codes(self) -> Codes:
        codes = self.codes().with_consecutive_strata()[0]
        rows = self._held or SampledRows.of(codes, self.design)
        return replace(codes, weights=rows.weights * (rows.weights.sum() / rows.squares.sum()))

    def has_smaller_rows(self, pairing: Pairing) -> bool:
        """The sums of batches cannot be added up within strata, so those always need the rows."""
        if isinstance(self.rows, RowsByGroup):
            return False
        sums_bytes = 16 * (len(self.design.strata) + 3) * pairing.total(self.levels)
        rows_bytes = self.design.rows * (len(self.variables) + _BYTES_PER_ROW)
        return bool(self.given) or rows_bytes <= max(sums_bytes, tuning.held_bytes)

    def tables(self, pairs: np.ndarray, controls: np.ndarray | None = None) -> Iterator[PairTable]:
        return map(_table_of, self._sums(pairs, controls))

    def stacks(self, pairs: np.ndarray) -> Iterator[Stack]:
        for place, sums in enumerate(self._sums(pairs, None)):
            counts, ratios = _table_of(sums).counts, np.full(3, np.nan)
            rows, columns = (np.flatnonzero(counts.any(axis=(0, other))) for other in (2, 1))
            if len(rows) == len(columns) == 2:
                row, column = sums.cells.x == rows[0], sums.cells.y == columns[0]
                ratios = SampledTable(sums, self.design).effects(row, ~row, column)[0]
            yield Stack(np.array([place]), counts[None], ratios[:, None])

    def links(self, pairs: np.ndarray, controls: np.ndarray | None = None) -> Links:
        """Measure the information as if each table had its effective number of rows."""

        def of_table(table: PairTable) -> tuple[np.ndarray, Information]:
            n = int(table.rows.sum())
            by_stratum = information_of(table.effective_counts.transpose(1, 2, 0))
            return np.array([n]), Information(*(field.sum(keepdims=True) for field in by_stratum))

        return Links.joined(pairs, map(of_table, self.tables(pairs, controls)))

    def group_estimates(self, pairs: np.ndarray, reference: int) -> Iterator[GroupEstimates]:
        return (group_estimates(sums, self.design, reference) for sums in self._sums(pairs, None))

    def level_pvalues(
        self, pairs: np.ndarray, reference: int, settings: Settings, execution: Execution
    ) -> Iterator[np.ndarray]:
        settings = replace(settings, tests=("chi2",))
        quietly = replace(execution, progress=False)
        for pair in pairs:
            yes_or_no, contrasts = self._contrasts(pair, reference)
            pvalues = yes_or_no.test(contrasts, settings, quietly).pvalues.pvalue
            yield pvalues.reshape(self.levels[pair])

    def _contrasts(self, pair: np.ndarray, reference: int) -> tuple[Self, np.ndarray]:
        """Return a dataset of yes/no columns, and the pairs of its columns to test.

        Each group gets a column that tells it from the reference group. Each level of y gets a
        column that tells it from the other levels. Every group's column is paired with every
        level's column.
        """
        (x, y), (groups, levels) = self.codes().values[pair], self.levels[pair]
        of_groups = [np.select([x == reference, x == group], [0, 1], -1) for group in range(groups)]
        of_levels = [np.where(y < 0, -1, y == level) for level in range(levels)]
        yes_or_no = [Variable("", "", ["no", "yes"], [0, 0])] * (groups + levels)
        contrasts = np.indices((groups, levels)).reshape(2, -1).T + np.array([0, groups])
        return self.with_columns(yes_or_no, np.array(of_groups + of_levels, np.int8)), contrasts

    def test_one(
        self, pair: np.ndarray, settings: Settings, execution: Execution
    ) -> tuple[LabelledTable, Results]:
        is_small = self.has_smaller_rows(Pairing(self.levels, pair[None]))
        sample = self.holding_rows() if is_small else self
        results = sample.test(pair[None], settings, execution, warns=True)
        (sums,) = sample._sums(pair[None], None)
        table = _table_of(sums)
        cells = Cells.of(table.counts[None])
        labelled = self._labelled(pair, cells._replace(stratum=table.strata[cells.stratum]))
        return replace(labelled, by_design=design_estimates(sums, self.design)), results

    def test(
        self,
        pairs: np.ndarray,
        settings: Settings,
        execution: Execution,
        controls: np.ndarray | None = None,
        *,
        warns: bool = False,
    ) -> Results:
        # Rows that are not held are read once, for all pairs.
        summed = [] if self._held else list(self._sums(pairs, controls))

        ordered = np.zeros(pairs.shape, bool) if self.ordered is None else self.ordered[pairs]

        def test(ids: np.ndarray) -> tuple[np.ndarray, Results, SampleSizes]:
            sums: Iterable[CellSums] = (summed[pair] for pair in ids)
            if self._held:
                sums = self._sums(pairs[ids], None if controls is None else controls[ids])
            tests, sides = settings.tests, ordered[ids[0]].tolist()
            return ids, *design_tests(sums, self.design, tests, settings.stratified, sides)

        strata = np.minimum(self.most_strata(len(pairs), controls), self.row_count)
        batches = _of_one_shape(self.levels[pairs].clip(min=1), ordered, strata)
        threads, done = None if self.row_count >= ROWS_WORTH_THREADS else 1, []
        with progress_bar(execution.progress, "testing", "pairs", len(pairs)) as bar:
            for ids, tested in on_threads(test, batches, threads):
                done.append(tested)
                bar.update(len(ids))
        ids, results, sizes = joined(done)
        results, sizes = taken((results, sizes), np.argsort(ids))
        if warns:
            advise(advice_on_sample(sizes, results.description.dof[:, 0] > 0, pairs, self.names))
        return results

    def _sums(self, pairs: np.ndarray, controls: np.ndarray | None) -> Iterator[CellSums]:
        sets = np.zeros((len(pairs), 0), int) if controls is None else controls

        def of_batch(rows: SampledRows) -> Iterator[CellSums]:
            for ends, columns in zip(pairs, sets, strict=True):
                yield cell_sums(rows, ends, columns[columns >= 0], self.levels, self.design)

        def add(totals: Iterable[CellSums], more: Iterable[CellSums]) -> Iterator[CellSums]:
            return iter(list(map(CellSums.added, totals, more)))

        if isinstance(self.rows, RowsByGroup):
            # Only one group's columns are held at a time.
            found: dict[int, CellSums] = {}
            for places in group_by(pairs[:, 0] // len(self.rows.whole.variables)):
                columns, own = np.unique(pairs[places], return_inverse=True)
                sums = self.narrowed(columns)._sums(own.reshape(-1, 2), None)
                found.update(zip(places.tolist(), sums, strict=True))
            return (found[place] for place in range(len(pairs)))
        if not len(pairs):
            return iter([])
        if self._held:
            return of_batch(self._held)
        if self.given or controls is not None:
            # Only the strata that occur get numbers, so all rows are needed at once.
            return of_batch(SampledRows.of(self.codes(), self.design))
        batches = self.rows.batches(np.arange(len(self.variables)))
        return reduce(add, (of_batch(SampledRows.of(codes, self.design)) for codes in batches))


def _table_of(sums: CellSums) -> PairTable:
    weights, rows = (sums.cells.by_stratum(values) for values in (sums.totals, sums.rows))
    if not rows.any():
        return PairTable.of_counts(weights)
    total = weights.sum()
    counts, effective_n = weights / total * rows.sum(), total**2 / sums.squares.sum()
    return PairTable(sums.cells.given, counts, rows, effective_n)


def _of_one_shape(
    shapes: np.ndarray, ordered: np.ndarray, strata: np.ndarray
) -> Iterator[np.ndarray]:
    for ids in group_by(shape_keys(2 * shapes + ordered)):
        cells, side = int(shapes[ids[0]].prod()), int(shapes[ids[0]].max())
        entries = max(cells**2, int(strata[ids].max()) * side**2)
        step = np.clip(_ENTRIES_AT_ONCE // entries, 1, _PAIRS_AT_ONCE)
        step = step if cells <= MOST_DENSE_CELLS else 1
        yield from np.split(ids, range(step, len(ids), step))
