"""The dataset of a sample with weights, clusters or strata. It tests by the sample's design."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np

from ctgpu._datasets.dataset import Dataset, PairTable
from ctgpu._datasets.links import Links
from ctgpu._datasets.rows import HeldRows
from ctgpu._engine.workers import Execution
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._jobs.forecast import Size, check_memory
from ctgpu._jobs.kept_pairs import KeptPairs
from ctgpu._settings import Settings
from ctgpu._statistics.information import Information, information_of
from ctgpu._statistics.results import Results
from ctgpu._support.messages import advise
from ctgpu._support.progress import progress_bar
from ctgpu._support.records import joined, taken
from ctgpu._support.threads import on_threads
from ctgpu._surveys.covariance import MOST_DENSE_CELLS
from ctgpu._surveys.design import Design, SampledRows
from ctgpu._surveys.design_tests import SampleSizes, design_tests
from ctgpu._surveys.small_samples import advice_on_sample
from ctgpu._surveys.sums import CellSums, cell_sums
from ctgpu._tables.labels import LabelledTable
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.ragged import group_by, shape_keys

_ALWAYS_HELD_BYTES, _BYTES_PER_ROW = 2**27, 40
_ENTRIES_AT_ONCE, _PAIRS_AT_ONCE = 2**18, 128


@dataclass(frozen=True, kw_only=True)
class SurveySample(Dataset):
    design: Design

    is_approximate, takes_controls = True, False

    def tables(self, pairs: np.ndarray, controls: np.ndarray | None = None) -> Iterator[PairTable]:
        assert controls is None
        for sums in self._sums(pairs):
            weights, rows = (
                cells.reshape(1, *sums.shape) for cells in (sums.weights.sum(axis=0), sums.rows)
            )
            if not rows.any():
                yield PairTable.of_counts(weights)
                continue
            total = weights.sum()
            counts, effective_n = weights / total * rows.sum(), total**2 / sums.squares.sum()
            yield PairTable(np.zeros(1, np.int64), counts, rows, effective_n)

    def links(self, pairs: np.ndarray, controls: np.ndarray | None = None) -> Links:
        """As if each table had its effective number of rows."""

        def of_table(table: PairTable) -> tuple[np.ndarray, Information]:
            n = int(table.rows.sum())
            counts = np.moveaxis(table.counts, 0, -1) * table.effective_n / max(n, 1)
            by_stratum = information_of(counts)
            return np.array([n]), Information(*(field.sum(keepdims=True) for field in by_stratum))

        return Links.joined(pairs, map(of_table, self.tables(pairs, controls)))

    def test(
        self,
        pairs: np.ndarray,
        settings: Settings,
        execution: Execution,
        controls: np.ndarray | None = None,
    ) -> Results:
        assert controls is None
        return self._test(pairs, settings, execution)[0]

    def test_one(
        self, pair: np.ndarray, settings: Settings, execution: Execution
    ) -> tuple[LabelledTable, Results]:
        sample, kept = self.screen(Pairing(self.levels, pair[None]), settings, execution)
        (table,) = sample.tables(pair[None])
        return self._labelled(pair, table.counts[0]), kept.results

    def screen(
        self,
        pairing: Pairing,
        settings: Settings,
        execution: Execution,
        checkpoint: Checkpoint | None = None,
    ) -> tuple[Self, KeptPairs]:
        """Hold the rows, unless they are many and the sums of all pairs take less room."""
        cells = pairing.total(self.levels)
        size = Size(len(pairing), cells, rows=0, n=0)
        check_memory(size, replace(settings, keep_all=True), holds_tables=False)
        sums_bytes = 16 * (len(self.design.strata) + 3) * cells
        rows_bytes = self.design.rows * (len(self.variables) + _BYTES_PER_ROW)
        sample, pairs = self, pairing.columns()
        if rows_bytes <= max(sums_bytes, _ALWAYS_HELD_BYTES):
            sample = replace(self, rows=HeldRows(self.codes()))
        results, sizes = sample._test(pairs, settings, execution)
        advise(advice_on_sample(sizes, results.description.dof[:, 0] > 0, pairs, self.names))
        return sample, KeptPairs.of_all(results)

    def _test(
        self, pairs: np.ndarray, settings: Settings, execution: Execution
    ) -> tuple[Results, SampleSizes]:
        # Rows that are not held are read once, for all pairs.
        summed = [] if self._held else list(self._sums(pairs))

        def test(ids: np.ndarray) -> tuple[np.ndarray, Results, SampleSizes]:
            sums = self._sums(pairs[ids]) if self._held else (summed[pair] for pair in ids)
            return ids, *design_tests(sums, self.design, settings.tests)

        done = []
        with progress_bar(execution.progress, "testing", "pairs", len(pairs)) as bar:
            for ids, tested in on_threads(test, _of_one_shape(self.levels[pairs].clip(min=1))):
                done.append(tested)
                bar.update(len(ids))
        ids, results, sizes = joined(done)
        return taken((results, sizes), np.argsort(ids))

    @cached_property
    def _held(self) -> SampledRows | None:
        is_held = isinstance(self.rows, HeldRows)
        return SampledRows.of(self.codes(), self.design) if is_held else None

    def _sums(self, pairs: np.ndarray) -> Iterator[CellSums]:
        def of_batch(rows: SampledRows) -> Iterator[CellSums]:
            return (cell_sums(rows, ends, self.levels, self.design) for ends in pairs)

        def add(totals: Iterable[CellSums], more: Iterable[CellSums]) -> Iterator[CellSums]:
            return iter(list(map(CellSums.added, totals, more)))

        if self._held or not len(pairs):
            return of_batch(self._held) if self._held else iter([])
        batches = self.rows.batches(np.arange(len(self.variables)))
        return reduce(add, (of_batch(SampledRows.of(codes, self.design)) for codes in batches))


def _of_one_shape(shapes: np.ndarray) -> Iterator[np.ndarray]:
    for ids in group_by(shape_keys(shapes)):
        cells = int(shapes[ids[0]].prod())
        step = min(_ENTRIES_AT_ONCE // cells**2, _PAIRS_AT_ONCE) if cells <= MOST_DENSE_CELLS else 1
        yield from np.split(ids, range(step, len(ids), step))
