"""The dataset of independent observations, or of their counts. It tests by permutation."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import repeat
from typing import Any, Self

import numpy as np

from ctgpu._counting.counter import PairData, count, testable
from ctgpu._counting.keys import count_within_strata
from ctgpu._datasets.dataset import Dataset, PairTable, Variable
from ctgpu._datasets.level_tests import level_pvalues
from ctgpu._datasets.links import Links
from ctgpu._datasets.rows import HeldRows
from ctgpu._engine.workers import Execution
from ctgpu._jobs.blocks import column_weights
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._jobs.groups import screen_pairs
from ctgpu._jobs.sieve import can_sieve
from ctgpu._methods.forecast import Size, check_memory, choose_device, size_of, workload
from ctgpu._methods.kept_pairs import KeptPairs
from ctgpu._methods.stages import analyse_one, results_of
from ctgpu._settings import Settings
from ctgpu._statistics.differences import Differences, differences_of
from ctgpu._statistics.information import Information, information_in
from ctgpu._statistics.results import Results
from ctgpu._support.keys import Combinations
from ctgpu._support.records import joined
from ctgpu._support.threads import on_threads, one_ahead
from ctgpu._support.wording import Argument, Message
from ctgpu._tables.cells import Occupied, Testable
from ctgpu._tables.codes import Codes
from ctgpu._tables.labels import LabelledTable
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.tables import Tables, group_by

_CELLS_AT_ONCE, _MAX_HELD_CELLS = 2**21, 2**31
_COLUMNS_IN_A_BLOCK = 128
_BYTES_PER_TABLE = 60  # memory beyond a table's cells, while all tables are counted at once


@dataclass(frozen=True, kw_only=True)
class IndependentRows(Dataset):
    # The pairs of a screen and their tables, if it counted them all at once.
    counted: tuple[Pairing, Testable] | None = None

    is_approximate = False
    conditional_tests, pooling_tests = ("g", "cmh"), ("cmh",)
    pooled_test, fourfold_test = "cmh", "fisher"

    @classmethod
    def of_stored(cls, stored: PairData) -> "IndependentRows":
        """Make a dataset from a checkpoint's tables, without reading the rows.

        The dataset has those tables and no rows.
        """
        assert not isinstance(stored.held, Codes)
        return cls(
            variables=[Variable(name, name, [], []) for name in stored.names],
            given=[],
            strata=Combinations(()),
            rows=HeldRows(Codes(np.zeros((len(stored.names), 0), np.int8))),
            row_count=0,
            observations=int(stored.held.totals.max()),
            counted=(stored.pairing, stored.held),
        )

    def _holding(self, variables: list[Variable], codes: Codes) -> Self:
        return replace(super()._holding(variables, codes), counted=None)

    def tables(self, pairs: np.ndarray, controls: np.ndarray | None = None) -> Iterator[PairTable]:
        known = self._known(pairs, controls)
        if isinstance(known, Tables) and np.array_equal(known.shapes, self.levels[pairs]):
            yield from (PairTable.of_counts(known[place][None]) for place in range(len(pairs)))
            return
        for ends, of_ends in self._runs(pairs, controls):
            counted = self._count(ends, of_ends)
            for place, shape in enumerate(self.levels[ends].tolist()):
                if isinstance(counted, Tables):
                    yield PairTable.of_counts(counted[place][None])
                else:
                    yield PairTable.of_counts(*counted.by_stratum(place, shape))

    def links(self, pairs: np.ndarray, controls: np.ndarray | None = None) -> Links:
        def measure(count: Callable[[], Testable]) -> tuple[np.ndarray, Information]:
            tables = count()
            return tables.totals, information_in(tables)

        runs = self._testable_runs(pairs, controls)
        # Rows that are not held are read by one thread at a time.
        is_shared = len(runs) > 1 and isinstance(self.rows, HeldRows)
        measured = on_threads(measure, runs, None if is_shared else 1)
        return Links.joined(pairs, (of_run for _, of_run in measured))

    def test(
        self,
        pairs: np.ndarray,
        settings: Settings,
        execution: Execution,
        controls: np.ndarray | None = None,
    ) -> Results:
        settings = replace(settings, stratified=bool(self.given) or controls is not None)
        runs = one_ahead(count() for count in self._testable_runs(pairs, controls))
        return joined([results_of(run, run.fingerprints, settings, execution) for run in runs])

    def differences(
        self, pairs: np.ndarray, reference: int, settings: Settings, execution: Execution
    ) -> Iterator[Differences]:
        counts = [table.counts for table in self.tables(pairs)]
        pvalues = level_pvalues(counts, reference, settings, execution)
        return map(differences_of, counts, repeat(reference), pvalues)

    def test_one(
        self, pair: np.ndarray, settings: Settings, execution: Execution
    ) -> tuple[LabelledTable, Results]:
        counted = self._count(pair[None])
        cells = counted if isinstance(counted, Occupied) else Occupied.of(counted[0][None, None])
        table = self._labelled(pair, cells)
        return table, analyse_one(table, settings, execution)

    def screen(
        self,
        pairing: Pairing,
        settings: Settings,
        execution: Execution,
        checkpoint: Checkpoint | None = None,
    ) -> tuple[Self, KeptPairs]:
        if self.counted is None:
            data = self._plan(pairing, settings, execution, checkpoint)
            data = checkpoint.keep_data(data, settings) if checkpoint else data
        else:
            data = PairData(self.names, *self.counted)
            execution.workers.settle(workload(size_of(self.counted[1]), settings))
        if checkpoint:
            settings = replace(settings, keep_all=checkpoint.keeps_all)
        kept = screen_pairs(data, settings, execution, checkpoint)
        if isinstance(data.held, Codes):
            return replace(self, rows=HeldRows(data.held)), kept
        return replace(self, counted=(data.pairing, data.held)), kept

    def _plan(
        self,
        pairing: Pairing,
        settings: Settings,
        execution: Execution,
        checkpoint: Checkpoint | None,
    ) -> PairData:
        """Cut the pairs into blocks, and hold their tables or the codes, whichever is smaller."""
        # A stratum needs two observations to count, and has no more levels than rows.
        most_strata = max(min(math.prod(self.strata.spans), self.row_count // 2), 1)
        growth = np.sqrt((self.row_count / self.levels.clip(min=1)).clip(1, most_strata))
        complete = sum(not variable.has_gaps for variable in self.variables)
        # A complete column shares its walk with the other complete ones in a block.
        sharers = (complete / len(self.variables)) ** 2 * min(complete / 2, _COLUMNS_IN_A_BLOCK)
        size = Size(
            tables=len(pairing),
            cells=pairing.total(self.levels * growth),
            rows=self.row_count,
            n=self.observations,
            strip=1 if pairing.listed is not None else 1 + sharers,
        )
        pairing = pairing.in_blocks(column_weights(self.levels, settings) * growth, self._ranks())
        table_bytes = 8 * pairing.total(self.levels) * most_strata + _BYTES_PER_TABLE * len(pairing)
        holds_tables = not pairing.is_cut or self.row_count * len(self.variables) > table_bytes
        holds_tables |= checkpoint is not None and checkpoint.has_tables
        # If the sieve runs, it checks memory and chooses the device itself, once it knows how many
        # pairs are left.
        if settings.keep_all or not can_sieve(pairing, settings):
            check_memory(size, settings, holds_tables=holds_tables)
            choose_device(size, settings, execution)
        held = self._all_tables(pairing) if holds_tables else self.codes()
        declared = np.flatnonzero([variable.declares_levels for variable in self.variables])
        return PairData(self.names, pairing, held, tuple(declared), self.strata)

    def _ranks(self) -> np.ndarray:
        """Order columns so that neighbours can share draws, whatever their order in the frame."""
        keys = [
            (variable.has_gaps, len(variable.totals), sorted(variable.totals), str(variable.name))
            for variable in self.variables
        ]
        return np.argsort(sorted(range(len(keys)), key=keys.__getitem__))

    def _all_tables(self, pairing: Pairing) -> Testable:
        if (cells := pairing.total(self.levels)) > _MAX_HELD_CELLS:
            sizes = (
                f"with so many rows all tables are held at once, and they would have {cells:,.0f} "
                f"cells where the limit is {_MAX_HELD_CELLS:,}; lower "
            )
            narrow = Message(
                "narrow the screen with ", Argument("target"), " or ", Argument("columns")
            )
            raise ValueError(Message(sizes, Argument("max_levels"), ", or ", narrow))
        return testable(self._count(pairing.columns()), len(pairing))

    def _known(self, pairs: np.ndarray, controls: np.ndarray | None) -> Testable | None:
        """The tables of these pairs, if a screen has counted them all."""
        if self.counted is None or controls is not None:
            return None
        pairing, tables = self.counted
        numbers = pairing.numbers(pairs)
        return None if numbers is None else tables.take(numbers)

    def _testable_runs(
        self, pairs: np.ndarray, controls: np.ndarray | None
    ) -> list[Callable[[], Testable]]:
        """Return a function for each run of pairs, which counts that run's tables."""

        def count(ends: np.ndarray, of_ends: np.ndarray | None) -> Testable:
            return testable(self._count(ends, of_ends), len(ends))

        if (known := self._known(pairs, controls)) is not None:
            return [lambda: known] if len(pairs) else []
        return [partial(count, *run) for run in self._runs(pairs, controls)]

    def _runs(
        self, pairs: np.ndarray, controls: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Cut the pairs and their controls into runs with a bounded number of cells."""
        shapes, strata = self.levels[pairs].astype(float), self.most_strata(len(pairs), controls)
        # A stratum's table has no more levels than the stratum has rows.
        of_stratum = shapes.clip(max=(self.row_count / strata).clip(min=1)[:, None]).prod(axis=1)
        cells = np.maximum(shapes.prod(axis=1), of_stratum * strata.clip(max=self.row_count))
        for run in group_by(cells.cumsum() // _CELLS_AT_ONCE):
            yield pairs[run], None if controls is None else controls[run]

    def _count(self, pairs: np.ndarray, controls: np.ndarray | None = None) -> Tables | Occupied:
        """Count in one pass over the rows of the columns that are needed."""
        is_used = np.zeros(len(self.variables), bool)
        is_used[pairs] = True
        if controls is not None:
            is_used[controls[controls >= 0]] = True
        # The appended −1 maps "no control", which is index −1, to itself.
        columns, places = np.flatnonzero(is_used), np.append(is_used.cumsum() - 1, -1)
        pairing = Pairing(self.levels[columns], places[pairs])
        if controls is None:
            work = partial(_count_batches, pairing, bool(self.given))
            return _add_up(pairing, bool(self.given), self.rows.map_parts(columns, work))
        # With controls, only the strata that occur get numbers, so all rows are needed at once.
        codes = self._codes_of(columns)
        return count_within_strata(codes, pairing.levels, places[pairs], places[controls])


def _count_batches(
    pairing: Pairing, has_strata: bool, batches: Iterable[Codes], device: Any
) -> Tables | Occupied:
    return _add_up(pairing, has_strata, (count(codes, pairing, device) for codes in batches))


def _add_up(pairing: Pairing, has_strata: bool, counted: Iterable[Any]) -> Tables | Occupied:
    if has_strata:
        return reduce(Occupied.added, counted, Occupied.of(np.zeros((0,) * 4, np.int64)))
    total = np.zeros(int(pairing.total(pairing.levels)), np.int64)
    for tables in counted:
        total += tables.counts
    return Tables(total, pairing.levels[pairing.columns()])
