"""How much of a link some controls reproduce. `docs/methods.md` has the formulas."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctgpu._counting.stratum_margins import StratumMargins
from ctgpu._datasets.dataset import Dataset
from ctgpu._support.numerics import reciprocal
from ctgpu._support.records import taken

from .moments import cell_sum

# Controls must leave at least this share of a pair's observations to work with.
_LEAST_COVERAGE = 0.5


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
        found = Reproduced(*(np.zeros(len(links), kind) for kind in (float, bool, float, float)))
        if not len(links):
            return found
        whole = taken(self._whole, links)

        def measure(ids: np.ndarray, narrow: StratumMargins, wide: StratumMargins) -> Reproduced:
            return _measure(narrow, wide, taken(whole, ids))

        def is_hopeful(ids: np.ndarray, sizes: np.ndarray) -> np.ndarray:
            return _could_be_able(sizes, taken(whole, ids))

        blocks = self.dataset.measure_margins(self.ends[links], sets, measure, is_hopeful)
        for ids, measured in blocks:
            for field, values in zip(found, measured, strict=True):
                field[ids] = values
        return found

    @cached_property
    def _whole(self) -> _Whole:
        information = self.dataset.links(self.ends).information
        # Theil's uncertainty coefficient, which the scale of a survey's weights does not change.
        uncertainty = information.mutual * reciprocal(information.row_entropy)
        no_controls = np.zeros((len(self.ends), 0), int)
        return self.dataset.measure_all(
            self.ends, no_controls, lambda ids, margins, _: _whole_of(margins, uncertainty[ids])
        )


def _whole_of(margins: StratumMargins, uncertainty: np.ndarray) -> _Whole:
    """`uncertainty` is the share of each x's entropy that its y removes."""
    sides, sizes = (margins.x, margins.y), margins.sizes
    strata = np.count_nonzero(sizes, axis=1).clip(min=1)
    levels = np.column_stack([np.count_nonzero(side, axis=(1, 2)) for side in sides])
    free_levels = levels / strata[:, None] - 1
    entropies = np.column_stack([_entropy(side, sizes) for side in sides])
    return _Whole(
        observations=margins.observations,
        strata=strata,
        free_levels=free_levels,
        entropies=entropies,
        chi2=cell_sum((margins.table - margins.reproduced()) ** 2 * _per_expected(margins)),
        information=uncertainty * entropies[:, 0] - strata * free_levels.prod(axis=1) / 2,
    )


def _could_be_able(sizes: np.ndarray, whole: _Whole) -> np.ndarray:
    """Whether each set of controls keeps enough rows and makes few enough strata.

    With too many strata, chance alone would give more information than an end has.
    """
    by_chance = (np.count_nonzero(sizes, axis=1) - whole.strata)[:, None] * whole.free_levels / 2
    has_rows = sizes.sum(axis=1) >= _LEAST_COVERAGE * whole.observations
    return has_rows & (by_chance < whole.entropies).all(axis=1)


def _measure(narrow: StratumMargins, wide: StratumMargins, whole: _Whole) -> Reproduced:
    """`narrow` is within the controls, and `wide` has the same rows without the controls."""
    table, reproduced, expected = narrow.table, narrow.reproduced(), wide.reproduced()
    weights, dof = _per_expected(wide), whole.free_levels.prod(axis=1)
    coverage = cell_sum(table) / whole.observations
    chi2 = cell_sum((table - expected) ** 2 * weights)
    # The third term matters when a link lies in the rows that the controls could not use. Without
    # that term, noise could seem to explain the link.
    link = np.maximum.reduce([chi2 - dof, chi2 / 4, coverage * (whole.chi2 - dof) / 2])
    share = cell_sum((table - expected) * (reproduced - expected) * weights) * reciprocal(link)
    added_strata = np.count_nonzero(narrow.sizes, axis=1) - np.count_nonzero(wide.sizes, axis=1)
    told = [
        _entropy(wide[end], wide.sizes)
        - _entropy(narrow[end], narrow.sizes)
        - added_strata * whole.free_levels[:, end] / 2
        for end in range(2)
    ]
    is_usable = _could_be_able(narrow.sizes, whole)
    is_able = is_usable & (np.minimum(*told) > coverage * whole.information)
    misfit = cell_sum((table - reproduced) ** 2 * weights) * reciprocal(coverage)
    # Round, because the order of rows and levels changes the later digits.
    return Reproduced(coverage, is_able, is_usable * share.round(9), misfit.round(6))


def _entropy(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Within strata, from counts [trial, stratum, level] and their sums [trial, stratum]."""
    return _times_log(sizes).sum(axis=1) - cell_sum(_times_log(counts))


def _times_log(counts: np.ndarray) -> np.ndarray:
    return counts * np.log(np.maximum(counts, 1e-300))


def _per_expected(margins: StratumMargins) -> np.ndarray:
    return reciprocal(margins.products(reciprocal(margins.sizes)))
