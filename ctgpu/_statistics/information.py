"""Mutual information beyond what permutation gives by chance, and the strength built on it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctgpu._support.keys import distinct_combinations, group_by
from ctgpu._support.records import joined, taken
from ctgpu._support.threads import on_threads
from ctgpu._tables.tables import Tables

# If a cell expects at least this count, a series in its moments gives the mean of o ln o.
_SERIES_FROM = 10.0
# Other cells are summed count by count. The sum ends after this many steps, or once a count's share
# of the probability is negligible.
_MOST_STEPS, _NEGLIGIBLE = 50, 1e-12
_FEWEST_WITH_A_LEVEL = 20
_CELLS_AT_ONCE = 2**18


class Information(NamedTuple):
    """Arrays are [table], in nats times the table's n, so that the values of strata add up."""

    mutual: np.ndarray
    by_chance: np.ndarray  # the mean of `mutual` under permutation
    row_entropy: np.ndarray
    column_entropy: np.ndarray

    @property
    def excess(self) -> np.ndarray:
        return self.mutual - self.by_chance

    def room(self, of_rows: bool) -> np.ndarray:
        """The excess that a perfect link would have.

        It is based on the rows' entropy if `of_rows`, and otherwise on the mean of both entropies.
        """
        entropy = self.row_entropy if of_rows else (self.row_entropy + self.column_entropy) / 2
        return entropy - self.by_chance


def information_in(tables: Tables) -> Information:
    """The information in each table. For a table within strata, it is the sum over the strata."""
    partials = tables.partials
    fields = np.zeros((len(Information._fields), len(partials)))
    runs = group_by(partials.offsets[1:] // _CELLS_AT_ONCE)
    for ids, of_run in on_threads(lambda ids: _of_plain_tables(partials.take(ids)), runs):
        fields[:, ids] = of_run
    return Information(*map(tables.reduce, fields))


def _of_plain_tables(tables: Tables) -> Information:
    """Tables of all shapes go through together, since strata are many and small."""
    counts, owners = tables.counts.astype(np.float64), np.arange(len(tables))
    table, n = owners.repeat(tables.sizes), tables.totals.astype(np.float64)
    sides, entropies = [], []
    for sizes, levels in zip(tables.shapes.T, tables.cell_levels(), strict=True):
        totals, of_levels = np.bincount(levels, counts, sizes.sum()), owners.repeat(sizes)
        sides.append(totals[levels])
        entropies.append(np.bincount(of_levels, _times_log(totals, n[of_levels], totals), len(n)))
    (row, column), n = sides, n[table]
    whole_totals = (np.rint(totals).clip(min=1) for totals in (row, column, n))
    by_chance = _mean_terms(*whole_totals) * (row * column > 0)
    mutual = _times_log(counts, counts * n, row * column)
    return Information(
        *(np.bincount(table, one, len(owners)) for one in (mutual, by_chance)), *entropies
    )


def information_of(counts: np.ndarray) -> Information:
    """The information in counts [row, column, table]. Weighted counts may be fractions."""
    height, width, count = counts.shape
    shapes = np.tile([height, width], (count, 1))
    return _of_plain_tables(Tables(np.moveaxis(counts, -1, 0).ravel(), shapes))


def _times_log(counts: np.ndarray, numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """Each count × ln(ratio), or 0 where the count is 0."""
    ratios = np.divide(numerators, denominators, out=np.ones(counts.shape), where=counts > 0)
    return counts * np.log(ratios)


def _mean_terms(row: np.ndarray, column: np.ndarray, n: np.ndarray) -> np.ndarray:
    """The mean of o ln(o/e) for a hypergeometric cell with these totals."""
    # Small strata often have the same totals, so each set of totals is worked out only once.
    # Swapping the row and column totals does not change a cell's law.
    totals, places = distinct_combinations(np.minimum(row, column), np.maximum(row, column), n)
    row, column, n = np.array(totals, float)
    mean = row * column / n
    variance = mean * (n - row) * (n - column) / (n * (n - 1).clip(min=1))
    skew = (n - 2 * row) * (n - 2 * column) / (n * (n - 2).clip(min=1))
    terms = variance / (2 * mean) * (1 - skew / (3 * mean) + variance / (2 * mean**2))
    small = mean < _SERIES_FROM
    terms[small] = _summed_terms(row[small], column[small], n[small])
    return np.asarray(terms[places])


def _summed_terms(row: np.ndarray, column: np.ndarray, n: np.ndarray) -> np.ndarray:
    """The mean of o ln(o/e), summed from the least possible count upwards.

    Each count's weight follows from the previous weight, by the ratio of their probabilities.
    """
    mean, count = row * column / n, (row + column - n).clip(min=0)
    weight, total, terms = np.ones(len(n)), np.zeros(len(n)), np.zeros(len(n))
    means, ids = np.zeros(len(n)), np.arange(len(n))
    for _ in range(_MOST_STEPS):
        total += weight
        terms += weight * count * np.log(count.clip(min=1) / mean)
        weight *= (row - count) * (column - count) / ((count + 1) * (n - row - column + count + 1))
        count += 1
        # A negligible weight is set to 0 and stays 0, so that a table's result does not depend on
        # the other tables in its block.
        weight[weight < _NEGLIGIBLE * total] = 0
        if 2 * len(going := np.flatnonzero(weight)) <= len(ids):
            means[ids] = terms / total
            ids, row, column, n, mean, count, weight, total, terms = taken(
                (ids, row, column, n, mean, count, weight, total, terms), going
            )
        if not len(ids):
            break
    means[ids] = terms / total
    return means


@dataclass(frozen=True)
class Links:
    """Arrays are [link]."""

    ends: np.ndarray  # [link, 2]: places among the columns
    n: np.ndarray
    information: Information

    @classmethod
    def joined(cls, ends: np.ndarray, parts: Iterable[tuple[np.ndarray, Information]]) -> "Links":
        """Join runs of pairs. `parts` yields the `n` and the information of each run in turn."""
        no_links = np.zeros(0, np.int64), Information(*np.zeros((len(Information._fields), 0)))
        return cls(ends, *joined([no_links, *parts]))

    def __len__(self) -> int:
        return len(self.n)

    def rest_on_few_rows(self) -> np.ndarray:
        """Mark the links in which a column varies no more than if about two rows were unusual.

        Variation is measured by entropy.
        """
        entropy = np.minimum(self.information.row_entropy, self.information.column_entropy)
        return entropy < 2.5 * np.log(self.n.clip(min=1))

    def strengths(
        self, observations: float | np.ndarray, targeted: bool, excess: np.ndarray | None = None
    ) -> np.ndarray:
        """Return each link's strength, in a dataset with this number of `observations`.

        That is its adjusted mutual information (Vinh, Epps and Bailey), times the share of rows
        with values. If `excess` is given, it is scaled in place of the links' excess information.
        """
        excess = self.information.excess if excess is None else excess
        coverage = self.n / np.maximum(observations, 1)
        room = self.information.room(targeted)
        room = np.maximum(room, _least_room(self.n) * self.rest_on_few_rows())
        has_room = room > 1e-9
        adjusted = np.where(has_room, excess / np.where(has_room, room, 1), 0).clip(0, 1)
        # Rounding removes the last digits, which depend on the order of levels and columns.
        return (adjusted * coverage).round(12)


def _least_room(n: np.ndarray) -> np.ndarray:
    """Return about the entropy of a column with one rare level.

    As a floor on a link's room, this keeps a link that rests on very few rows from seeming strong.
    """
    rare = np.minimum(_FEWEST_WITH_A_LEVEL, n / 4)
    return rare * np.log(n.clip(min=1) / rare.clip(min=1))
