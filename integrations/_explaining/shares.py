"""How much of a link some controls reproduce. `docs/methods.md` has the formulas."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ctgpu._counting.stratum_margins import Counted, Margins, StratifiedPairs
from ctgpu._datasets.dataset import Dataset
from ctgpu._support.keys import count_keys
from ctgpu._support.numerics import reciprocal
from ctgpu._support.records import joined, taken
from ctgpu._support.threads import ROWS_WORTH_THREADS, on_threads
from ctgpu._tables.codes import Codes
from ctgpu._tables.tables import group_by, shape_keys

# Controls must leave at least this share of a pair's observations to work with.
_LEAST_COVERAGE = 0.5
# Small blocks of trials stay in the cache, and need no fresh memory.
_ENTRIES_AT_ONCE = 2**16


class Reproduced(NamedTuple):
    """Arrays are [trial]. A trial is a link with one set of controls."""

    coverage: np.ndarray  # the share of the pair's observations that could be used
    is_able: np.ndarray  # whether the set says more of each end than the ends say of each other
    share: np.ndarray  # of the link: near 1 for a confounder, and more where it reverses
    misfit: np.ndarray  # the χ² between the pair's table and the one that the controls would give


class _Whole(NamedTuple):
    """Links without controls. Arrays are [link] or [link, end]."""

    observations: np.ndarray
    strata: np.ndarray
    free_levels: np.ndarray  # in a typical stratum, less one
    entropies: np.ndarray  # within the strata, in nats times the observations
    chi2: np.ndarray
    information: np.ndarray  # what the ends say of each other, less half its degrees of freedom


@dataclass(frozen=True)
class Shares:
    """Methods take `links` [trial], as places among the `ends`, and `sets` [trial, control]."""

    dataset: Dataset
    ends: np.ndarray  # [link, 2]

    def reproduced(self, links: np.ndarray, sets: np.ndarray) -> Reproduced:
        if not len(links):
            return _nothing_reproduced(0)
        whole = self._whole

        def measure(pairs: StratifiedPairs, links: np.ndarray) -> Reproduced:
            found, of_links = _nothing_reproduced(len(links)), taken(whole, links)
            hopeful = np.arange(len(links))
            if not pairs.has_few_cells:
                hopeful = hopeful[_could_be_able(pairs.sizes(), of_links)]
                pairs, of_links = pairs.of_some(hopeful), taken(of_links, hopeful)
            if len(hopeful):
                measured = _measure(*self._count_with_baseline(pairs), of_links)
                for field, values in zip(found, measured, strict=True):
                    field[hopeful] = values
            return found

        return self._of_batches(measure, links, sets)

    def pvalues_along(self, links: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """Test whether each link remains within the strata, in the direction that the controls
        induce.
        """

        def test(pairs: StratifiedPairs, _: np.ndarray) -> np.ndarray:
            return _pvalues_along(*self._count_with_baseline(pairs))

        if self.dataset.is_approximate or not len(links):
            # A survey has this test among its conditional ones, with the variance of its design.
            return np.ones(len(links))
        return self._of_batches(test, links, sets)

    @cached_property
    def _codes(self) -> Codes:
        codes = self.dataset.effective_codes()
        if codes.strata is None:
            return codes
        return replace(codes, strata=np.unique(codes.strata, return_inverse=True)[1])

    @cached_property
    def _whole(self) -> _Whole:
        links = np.arange(len(self.ends))
        no_controls = np.zeros((len(links), 0), int)
        return self._of_batches(lambda pairs, _: _whole_of(pairs), links, no_controls)

    def _of_batches(
        self,
        work: Callable[[StratifiedPairs, np.ndarray], Any],
        links: np.ndarray,
        sets: np.ndarray,
    ) -> Any:
        """Run `work(pairs, their links)`, and put the results in the order of the trials."""
        codes, levels = self._codes, self.dataset.levels

        def of_batch(ids: np.ndarray) -> Any:
            pairs = StratifiedPairs.of(codes, levels, self.ends[links[ids]], sets[ids])
            return work(pairs, links[ids])

        threads = None if codes.values.shape[1] >= ROWS_WORTH_THREADS else 1
        ids, results = joined(list(on_threads(of_batch, self._batches(links, sets), threads)))
        return taken(results, np.argsort(ids))

    def _batches(self, links: np.ndarray, sets: np.ndarray) -> Iterator[np.ndarray]:
        """Yield blocks of trials that have one table shape and similar numbers of strata."""
        levels, (_, rows), given = self.dataset.levels, self._codes.values.shape, self._codes.strata
        shapes = levels[self.ends[links]]
        strata = levels[sets].prod(axis=1, dtype=float) * (1 if given is None else given.max() + 1)
        entries = np.maximum.reduce([strata.clip(max=rows) * shapes.max(axis=1), shapes.prod(1)])
        for ids in group_by(shape_keys(shapes)):
            ids = ids[np.argsort(strata[ids], kind="stable")]
            for places in group_by(entries[ids].clip(min=rows).cumsum() // _ENTRIES_AT_ONCE):
                yield ids[places]

    def _count_with_baseline(self, pairs: StratifiedPairs) -> tuple[Counted, Counted]:
        """Count the pairs, and a baseline of the same rows that is stratified by `given` alone."""
        counted, given = pairs.count(), self._codes.strata
        if given is None:
            return counted, counted.pooled()
        return counted, replace(pairs, strata=(given + 1) * pairs.are_used(counted)).count()


def _nothing_reproduced(trials: int) -> Reproduced:
    return Reproduced(*(np.zeros(trials, kind) for kind in (float, bool, float, float)))


def _whole_of(pairs: StratifiedPairs) -> _Whole:
    counted, has_values = pairs.count(), pairs.strata > 0
    x, y, sizes, _ = margins = counted.margins
    strata = np.count_nonzero(sizes, axis=1).clip(min=1)
    levels = np.column_stack([np.count_nonzero(side, axis=(1, 2)) for side in (x, y)])
    free_levels = levels / strata[:, None] - 1
    entropies = np.column_stack([_entropy(side, sizes) for side in (x, y)])
    joint_entropy = _times_log(sizes).sum(axis=1) - _cells_times_log(pairs, counted)
    by_chance = strata * free_levels.prod(axis=1) / 2
    return _Whole(
        observations=has_values.sum(axis=1)
        if pairs.weights is None
        else has_values @ pairs.weights,
        strata=strata,
        free_levels=free_levels,
        entropies=entropies,
        chi2=_total((counted.table - counted.reproduced) ** 2 * _per_expected(margins)),
        information=entropies.sum(axis=1) - joint_entropy - by_chance,
    )


def _cells_times_log(pairs: StratifiedPairs, counted: Counted) -> np.ndarray:
    """Σ o ln o [pair] over the cells of all strata."""
    if pairs.span <= 2:
        return _total(_times_log(counted.table))
    spans = len(pairs.x), pairs.span, *pairs.shape
    pair, row = np.nonzero(pairs.are_used(counted))
    places = pair, *(axis[pair, row] for axis in (pairs.strata, pairs.x, pairs.y))
    weights, size = None if pairs.weights is None else pairs.weights[row], int(np.prod(spans[1:]))
    keys, cells = count_keys(np.ravel_multi_index(places, spans), spans[0] * size, weights)
    return np.bincount(keys // size, _times_log(cells), spans[0])


def _could_be_able(sizes: np.ndarray, whole: _Whole) -> np.ndarray:
    """Whether each set of controls keeps enough rows and makes few enough strata.

    With too many strata, chance alone would give more information than an end has.
    """
    by_chance = (np.count_nonzero(sizes, axis=1) - whole.strata)[:, None] * whole.free_levels / 2
    has_rows = sizes.sum(axis=1) >= _LEAST_COVERAGE * whole.observations
    return has_rows & (by_chance < whole.entropies).all(axis=1)


def _measure(counted: Counted, baseline: Counted, whole: _Whole) -> Reproduced:
    (narrow, table, reproduced), (wide, _, expected) = counted, baseline
    weights, dof = _per_expected(wide), whole.free_levels.prod(axis=1)
    coverage = _total(table) / whole.observations
    chi2 = _total((table - expected) ** 2 * weights)
    # The third term matters when a link lies in the rows that the controls could not use. Without
    # that term, noise could seem to explain the link.
    link = np.maximum.reduce([chi2 - dof, chi2 / 4, coverage * (whole.chi2 - dof) / 2])
    share = _total((table - expected) * (reproduced - expected) * weights) * reciprocal(link)
    added_strata = np.count_nonzero(narrow.sizes, axis=1) - np.count_nonzero(wide.sizes, axis=1)
    told = [
        _entropy(wide[end], wide.sizes)
        - _entropy(narrow[end], narrow.sizes)
        - added_strata * whole.free_levels[:, end] / 2
        for end in range(2)
    ]
    is_usable = _could_be_able(narrow.sizes, whole)
    is_able = is_usable & (np.minimum(*told) > coverage * whole.information)
    misfit = _total((table - reproduced) ** 2 * weights) * reciprocal(coverage)
    # Round, because the order of rows and levels changes the later digits.
    return Reproduced(coverage, is_able, is_usable * share.round(9), misfit.round(6))


def _pvalues_along(counted: Counted, baseline: Counted) -> np.ndarray:
    """Test a weighted sum of the cells. The weights follow from the strata's margins alone.

    The weighted sum's mean and variance under permutation are exact. Its law is taken for normal.
    """
    from scipy import special

    x, y, sizes, per_other = counted.margins
    per_size = reciprocal(sizes)
    within = counted.margins.products(per_size)
    expected = baseline.margins.products(reciprocal(baseline.margins.sizes))
    weights = (within - expected) * reciprocal(expected)
    by_row, by_column = y @ weights.mT, x @ weights
    squares = (
        _dot(x @ weights**2, y)
        - (_dot(x, by_row**2) + _dot(y, by_column**2)) * per_size
        + (_dot(x, by_row) * per_size) ** 2
    )
    variance = (squares * per_other).sum(axis=1)
    # A continuity correction: subtract half of a typical weight, as counts are whole numbers.
    step = _total(within * np.square(weights**2)) * reciprocal(_total(within * weights**2))
    departure = _total(weights * (counted.table - within)) - np.sqrt(step) / 2
    return np.where(variance > 1e-9, special.ndtr(-departure / variance.clip(1e-9) ** 0.5), 1)


def _entropy(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Within strata, from counts [trial, stratum, level] and their sums [trial, stratum]."""
    return _times_log(sizes).sum(axis=1) - _total(_times_log(counts))


def _times_log(counts: np.ndarray) -> np.ndarray:
    return counts * np.log(np.maximum(counts, 1e-300))


def _per_expected(margins: Margins) -> np.ndarray:
    return reciprocal(margins.products(reciprocal(margins.sizes)))


def _total(cells: np.ndarray) -> np.ndarray:
    return np.einsum("tij->t", cells)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("tzl,tzl->tz", left, right)
