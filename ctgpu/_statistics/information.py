"""Mutual information beyond what permutation gives by chance, and the strength built on it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctgpu._support.keys import distinct_combinations
from ctgpu._support.threads import on_threads
from ctgpu._tables.tables import Tables

# If a cell expects at least this count, a series in its moments gives the mean of o ln o.
_SERIES_FROM = 10.0
# Other cells are summed count by count. The sum ends after this many steps, or once a count's share
# of the probability is negligible.
_MOST_STEPS, _NEGLIGIBLE = 50, 1e-12
_FEWEST_WITH_A_LEVEL = 20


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
    for (ids, _), of_block in on_threads(lambda block: information_of(block[1]), partials.blocks()):
        fields[:, ids] = of_block
    return Information(*map(tables.reduce, fields))


def information_of(counts: np.ndarray) -> Information:
    """The information in counts [row, column, table]. Weighted counts may be fractions."""
    counts = counts.astype(np.float64)
    rows, columns = counts.sum(axis=1, keepdims=True), counts.sum(axis=0, keepdims=True)
    n = rows.sum(axis=0, keepdims=True)
    whole_totals = (np.rint(totals).clip(min=1) for totals in (rows, columns, n))
    by_chance = _mean_terms(*np.broadcast_arrays(*whole_totals)) * ((rows > 0) & (columns > 0))
    return Information(
        mutual=_sum_of_logs(counts, counts * n, rows * columns),
        by_chance=by_chance.sum(axis=(0, 1)),
        row_entropy=_sum_of_logs(rows, n, rows),
        column_entropy=_sum_of_logs(columns, n, columns),
    )


def _sum_of_logs(
    counts: np.ndarray, numerators: np.ndarray, denominators: np.ndarray
) -> np.ndarray:
    """Σ count × ln(ratio), over the counts that are not 0."""
    ratios = np.divide(numerators, denominators, out=np.ones(counts.shape), where=counts > 0)
    return (counts * np.log(ratios)).sum(axis=(0, 1))


def strength(excess: np.ndarray, room: np.ndarray, coverage: np.ndarray) -> np.ndarray:
    """Adjusted mutual information (Vinh, Epps and Bailey), times the share of rows with values."""
    has_room = room > 1e-9
    return np.where(has_room, excess / np.where(has_room, room, 1), 0).clip(0, 1) * coverage


def _mean_terms(row: np.ndarray, column: np.ndarray, n: np.ndarray) -> np.ndarray:
    """The mean of o ln(o/e) for a hypergeometric cell with these totals."""
    mean = row * column / n
    variance = mean * (n - row) * (n - column) / (n * (n - 1).clip(min=1))
    skew = (n - 2 * row) * (n - 2 * column) / (n * (n - 2).clip(min=1))
    terms = variance / (2 * mean) * (1 - skew / (3 * mean) + variance / (2 * mean**2))
    small = mean < _SERIES_FROM
    # Small strata often have the same totals, so each set of totals is summed only once. Swapping
    # the row and column totals does not change a cell's law.
    rarer, other, n = np.minimum(row, column)[small], np.maximum(row, column)[small], n[small]
    totals, places = distinct_combinations(rarer, other, n)
    terms[small] = _summed_terms(*np.array(totals, float))[places]
    return terms


def _summed_terms(row: np.ndarray, column: np.ndarray, n: np.ndarray) -> np.ndarray:
    """The mean of o ln(o/e), summed from the least possible count upwards.

    Each count's weight follows from the previous weight, by the ratio of their probabilities.
    """
    mean, count = row * column / n, (row + column - n).clip(min=0)
    weight, total, terms = np.ones(len(n)), np.zeros(len(n)), np.zeros(len(n))
    for _ in range(_MOST_STEPS):
        total += weight
        terms += weight * count * np.log(count.clip(min=1) / mean)
        weight *= (row - count) * (column - count) / ((count + 1) * (n - row - column + count + 1))
        # A negligible weight is set to 0 and stays 0, so that a table's result does not depend on
        # the other tables in its block.
        weight[weight < _NEGLIGIBLE * total] = 0
        if not weight.any():
            break
        count += 1
    return terms / total


@dataclass(frozen=True)
class Links:
    """Arrays are [link]."""

    ends: np.ndarray  # [link, 2]: places among the columns
    n: np.ndarray
    information: Information

    @classmethod
    def joined(cls, ends: np.ndarray, parts: Iterable[tuple[np.ndarray, Information]]) -> "Links":
        """Join runs of pairs. `parts` yields the `n` and the information of each run in turn."""
        totals, fields = [np.zeros(0, np.int64)], [np.zeros((len(Information._fields), 0))]
        for n, information in parts:
            totals.append(n)
            fields.append(np.array(information))
        return cls(ends, np.concatenate(totals), Information(*np.concatenate(fields, axis=1)))

    def __len__(self) -> int:
        return len(self.n)

    def take(self, ids: np.ndarray) -> "Links":
        information = Information(*(field[ids] for field in self.information))
        return Links(self.ends[ids], self.n[ids], information)

    def rest_on_few_rows(self) -> np.ndarray:
        """Mark the links in which a column varies no more than if about two rows were unusual.

        Variation is measured by entropy.
        """
        entropy = np.minimum(self.information.row_entropy, self.information.column_entropy)
        return entropy < 2.5 * np.log(self.n.clip(min=1))

    def strengths(
        self, observations: float, targeted: bool, excess: np.ndarray | None = None
    ) -> np.ndarray:
        """Return each link's strength, in a dataset with this number of `observations`.

        If `excess` is given, it is scaled in place of the links' excess information.
        """
        excess = self.information.excess if excess is None else excess
        coverage = self.n / max(observations, 1)
        room = self.information.room(targeted)
        room = np.maximum(room, _least_room(self.n) * self.rest_on_few_rows())
        # Rounding removes the last digits, which depend on the order of levels and columns.
        return strength(excess, room, coverage).round(12)


def _least_room(n: np.ndarray) -> np.ndarray:
    """Return about the entropy of a column with one rare level.

    As a floor on a link's room, this keeps a link that rests on very few rows from seeming strong.
    """
    rare = np.minimum(_FEWEST_WITH_A_LEVEL, n / 4)
    return rare * np.log(n.clip(min=1) / rare.clip(min=1))
