"""How much of a link some controls reproduce. `docs/methods.md` has the formulas.

Only the rows that have both ends and every control count, in strata of at least two observations.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctgpu._support.keys import count_keys
from ctgpu._support.numerics import reciprocal
from ctgpu._tables.codes import Codes

# Controls must leave at least this share of a pair's observations to work with.
_LEAST_COVERAGE = 0.5
_ENTRIES_AT_ONCE = 2**17


class Reproduced(NamedTuple):
    """Arrays are [set of controls]."""

    coverage: np.ndarray  # the share of the pair's observations that could be used
    is_able: np.ndarray  # whether it says more of each end than the ends say of each other
    share: np.ndarray  # of the link: near 1 for a confounder, and more where it reverses
    misfit: np.ndarray  # the χ² between the pair's table and the one that the controls would give


class _Margins(NamedTuple):
    """Of the strata that are in use. Arrays are [set, stratum, level]."""

    x: np.ndarray
    y: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.einsum("szl->sz", self.x)

    def products(self, factors: np.ndarray) -> np.ndarray:
        """Σ f R C′ over the strata [set, x, y]."""
        return (self.x * factors[..., None]).mT @ self.y


class _Counted(NamedTuple):
    margins: _Margins
    table: np.ndarray  # [set, x, y]
    reproduced: np.ndarray  # [set, x, y]: the table that the strata alone would give


class Pair:
    """The rows in which both ends of a link have a value."""

    def __init__(
        self, codes: Codes, levels: np.ndarray, given: np.ndarray, ends: np.ndarray
    ) -> None:
        """`given` [row] numbers the strata of the given columns, from 1."""
        is_present = (codes.values[ends] >= 0).all(axis=0)
        self._rows = slice(None) if is_present.all() else np.flatnonzero(is_present)
        self._values, self._levels = codes.values, levels
        self._x, self._y = codes.values[ends][:, self._rows].astype(np.intp)
        self._weights = None if codes.weights is None else codes.weights[self._rows].astype(float)
        self._given, self._shape = given[self._rows].astype(np.intp), tuple(levels[ends].tolist())
        self._given_span = int(self._given.max()) + 1

    def reproduced(self, sets: np.ndarray) -> Reproduced:
        """For sets [set, control] of columns."""
        found = Reproduced(*(np.zeros(len(sets), kind) for kind in (float, bool, float, float)))
        step = max(_ENTRIES_AT_ONCE // len(self._x), 1)
        for first in range(0, len(sets), step):
            strata = self._strata(sets[first : first + step])
            if len(hopeful := np.flatnonzero(self._could_be_able(strata))):
                for field, values in zip(found, self._measure(strata[hopeful]), strict=True):
                    field[first + hopeful] = values
        return found

    def pvalues_along(self, sets: np.ndarray) -> np.ndarray:
        """Test whether the link goes on within the strata, in the direction that they give it.

        The weights follow from the strata's margins alone. The sum's mean and variance under
        permutation are exact, and its law is taken for normal.
        """
        from scipy import special

        (x, y), table, _, baseline = self._count_with_baseline(self._strata(sets))
        sizes, wide_sizes = x.sum(axis=2), baseline.margins.sizes
        within = _Margins(x, y).products(reciprocal(sizes))
        expected = baseline.margins.products(reciprocal(wide_sizes))
        weights = (within - expected) * reciprocal(expected)
        by_row, by_column, per_size = y @ weights.mT, x @ weights, reciprocal(sizes)
        squares = (
            ((x @ weights**2) * y).sum(axis=2)
            - ((x * by_row**2).sum(axis=2) + (y * by_column**2).sum(axis=2)) * per_size
            + ((x * by_row).sum(axis=2) * per_size) ** 2
        )
        variance = (squares * reciprocal(sizes - 1)).sum(axis=1)
        # Half of a typical weight allows for the counts being whole.
        step = _total(within * weights**4) * reciprocal(_total(within * weights**2))
        departure = _total(weights * (table - within)) - np.sqrt(step) / 2
        return np.where(variance > 1e-9, special.ndtr(-departure / variance.clip(1e-9) ** 0.5), 1)

    def _strata(self, sets: np.ndarray) -> np.ndarray:
        """Number the strata [set, row] from 1, with 0 for a row that lacks a control."""
        strata, has_gap = self._given - 1, np.zeros((len(sets), len(self._x)), bool)
        for columns in sets.T:
            codes = self._values[columns][:, self._rows]
            strata = strata * int(self._levels[columns].max()) + codes
            has_gap |= codes < 0
            if strata.max() >= len(self._x):
                strata = _ranks_in_each_row(strata)
        strata += 1
        strata[has_gap] = 0
        return strata

    def _sums(self, keys: np.ndarray, span: int, factors: np.ndarray | None = None) -> np.ndarray:
        """The observations [set, key], from keys [set, row], each times its factor."""
        weights = self._weights if factors is None else factors
        if factors is not None and self._weights is not None:
            weights = factors * self._weights
        if weights is not None:
            weights = np.broadcast_to(weights, keys.shape).ravel()
        keys = keys + span * np.arange(len(keys))[:, None]
        return np.bincount(keys.ravel(), weights, len(keys) * span).reshape(-1, span).astype(float)

    def _count(self, strata: np.ndarray) -> tuple[_Counted, np.ndarray]:
        """Also return whether each row [set, row] is used."""
        (height, width), span = self._shape, int(strata.max()) + 1
        x, y = (
            self._sums(strata * levels + codes, span * levels).reshape(-1, span, levels)
            for codes, levels in ((self._x, height), (self._y, width))
        )
        sizes = np.einsum("szl->sz", x)
        sizes[:, 0] = 0
        # Leaving each row out of its own product keeps thin strata from absorbing a real link.
        factors = reciprocal(sizes - 1)
        margins = _Margins(*(side * (factors > 0)[..., None] for side in (x, y)))
        of_rows = factors.take(strata + span * np.arange(len(strata))[:, None])
        cells, is_used = np.broadcast_to(self._x * width + self._y, strata.shape), of_rows > 0
        table, with_itself = (
            self._sums(cells, height * width, factor).reshape(-1, height, width)
            for factor in (is_used, of_rows)
        )
        return _Counted(margins, table, margins.products(factors) - with_itself), is_used

    def _count_with_baseline(
        self, strata: np.ndarray
    ) -> tuple[_Margins, np.ndarray, np.ndarray, _Counted]:
        """The baseline has the same rows, within the given strata alone."""
        (margins, table, reproduced), is_used = self._count(strata)
        if self._given_span > 2:
            return margins, table, reproduced, self._count(self._given * is_used)[0]
        whole = _Margins(table.sum(axis=2)[:, None], table.sum(axis=1)[:, None])
        factors = reciprocal(whole.sizes - 1)
        expected = whole.products(factors) - table * factors[..., None]
        return margins, table, reproduced, _Counted(whole, table, expected)

    @cached_property
    def _whole(self) -> "_Whole":
        counted = self._count(self._given[None])[0]
        (x, y), sizes = counted.margins, counted.margins.sizes
        strata = max(int(np.count_nonzero(sizes)), 1)
        free_levels = np.array([np.count_nonzero(side) / strata - 1 for side in (x, y)])
        entropies = np.concatenate([_entropy(side, sizes) for side in (x, y)])
        chi2 = _total((counted.table - counted.reproduced) ** 2 * _per_expected(counted.margins))
        observations = len(self._x) if self._weights is None else self._weights.sum()
        return _Whole(float(observations), strata, free_levels, entropies, float(chi2[0]))

    def _could_be_able(self, strata: np.ndarray) -> np.ndarray:
        """In too many strata, chance alone would give more information than an end has."""
        sizes, whole = self._sums(strata, int(strata.max()) + 1)[:, 1:], self._whole
        is_used = sizes > 1
        by_chance = np.outer(is_used.sum(axis=1) - whole.strata, whole.free_levels) / 2
        has_rows = (sizes * is_used).sum(axis=1) >= _LEAST_COVERAGE * whole.observations
        return has_rows & (by_chance < whole.entropies).all(axis=1)

    def _measure(self, strata: np.ndarray) -> Reproduced:
        margins, table, reproduced, baseline = self._count_with_baseline(strata)
        whole, expected, weights = self._whole, baseline.reproduced, _per_expected(baseline.margins)
        coverage, dof = _total(table) / whole.observations, whole.free_levels.prod()
        chi2 = _total((table - expected) ** 2 * weights)
        # The last keeps a link that lies in the unused rows from seeming explained by noise.
        link = np.maximum.reduce([chi2 - dof, chi2 / 4, coverage * (whole.chi2 - dof) / 2])
        share = _total((table - expected) * (reproduced - expected) * weights) * reciprocal(link)
        sizes, wide_sizes = margins.sizes, baseline.margins.sizes
        added_strata = np.count_nonzero(sizes, axis=1) - np.count_nonzero(wide_sizes, axis=1)
        told = [
            _entropy(wide, wide_sizes) - _entropy(narrow, sizes) - added_strata * free / 2
            for wide, narrow, free in zip(baseline.margins, margins, whole.free_levels, strict=True)
        ]
        is_able = np.minimum(*told) > coverage * self._information
        misfit = _total((table - reproduced) ** 2 * weights) * reciprocal(coverage)
        # The order of rows and levels shows only in later digits.
        return Reproduced(coverage, is_able, share.round(9), misfit.round(6))

    @cached_property
    def _information(self) -> float:
        """What the ends say of each other, less half its degrees of freedom."""
        whole, (height, width) = self._whole, self._shape
        keys = (self._given * height + self._x) * width + self._y
        cells = count_keys(keys, self._given_span * height * width, self._weights)[1]
        sizes = np.bincount(self._given, self._weights)
        joint = _entropy(cells[None, None], sizes[None])[0]
        return float(whole.entropies.sum() - joint - whole.strata * whole.free_levels.prod() / 2)


class _Whole(NamedTuple):
    """A pair without controls. Arrays are [end]."""

    observations: float
    strata: int
    free_levels: np.ndarray  # in a typical stratum, less one
    entropies: np.ndarray  # within the strata, in nats times the observations
    chi2: float


def _entropy(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Within strata, from counts [set, stratum, level] and their sums [set, stratum]."""
    of_sizes, of_counts = (values * np.log(np.maximum(values, 1)) for values in (sizes, counts))
    return of_sizes.sum(axis=1) - _total(of_counts)


def _per_expected(margins: _Margins) -> np.ndarray:
    return reciprocal(margins.products(reciprocal(margins.sizes)))


def _total(cells: np.ndarray) -> np.ndarray:
    return np.einsum("sij->s", cells)


def _ranks_in_each_row(values: np.ndarray) -> np.ndarray:
    order, ranks = values.argsort(axis=1), np.empty_like(values)
    rising = np.take_along_axis(values, order, axis=1)
    is_new = np.diff(rising, axis=1, prepend=rising[:, :1]) > 0
    np.put_along_axis(ranks, order, is_new.cumsum(axis=1), axis=1)
    return ranks
