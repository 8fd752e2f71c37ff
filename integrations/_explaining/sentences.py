"""Say what a table shows: its plainest contrast, in percentages."""

import re
from typing import NamedTuple

import numpy as np

from ctgpu._statistics.intervals import wilson_bounds
from ctgpu._support.text import percentages_apart, plain_label

# A group needs so many rows for a percentage.
_FEWEST_ROWS = 10
# Contrasts are compared by what is left of them after so many standard errors.
_CAUTION = 2.5
_MOST_WORDS_IN_A_NOUN = 5


class Variable(NamedTuple):
    name: str
    labels: list[str]

    def level(self, place: int) -> str:
        return f"“{plain_label(self.labels[place])}”"

    @property
    def is_question(self) -> bool:
        return "?" in self.name or len(self.name.split()) > _MOST_WORDS_IN_A_NOUN

    def answer(self, place: int) -> str:
        """The name of a tick box may end in its label, which need not be said twice."""
        question = re.sub(rf"(?<=\S)\s*[-:] {re.escape(self.labels[place])}$", "", self.name)
        return f"answer {self.level(place)} to “{question}”"

    def those_with(self, place: int) -> str:
        if self.is_question:
            return f"those who {self.answer(place)}"
        return f"those whose {self.name} is {self.level(place)}"


class Contrast(NamedTuple):
    """The share of an outcome is higher in one group than in another, or than in the rest."""

    certain_gap: float
    outcome: int
    higher: int
    lower: int | None
    shares: tuple[float, float]


class Summary(NamedTuple):
    text: str
    x_is_outcome: bool
    shares: tuple[tuple[str, float, str], ...] = ()  # of the two groups, with their names and texts
    contrast: Contrast | None = None
    where: str | None = None  # the stratum that it is about


def summary(
    counts: np.ndarray, rows: np.ndarray, x: Variable, y: Variable, x_is_outcome: bool
) -> Summary:
    """`counts` [x, y] give the percentages, and `rows` [x, y] say how far they can be trusted.

    >>> counts = np.array([[21, 79], [91, 9]])
    >>> reclines, rude = Variable("reclines", ["never", "always"]), Variable("rude", ["no", "yes"])
    >>> summary(counts.T, counts.T, rude, reclines, x_is_outcome=True).text
    'rude is “yes” for 79% of those whose reclines is “never”, against 9% for “always”'
    """
    ways = [(y, x, _plainest(counts.T, rows.T))]
    if not x_is_outcome:
        ways.append((x, y, _plainest(counts, rows)))
    # Ties go by name, so that the order of the columns leaves no trace.
    groups, outcomes, found = max(ways, key=lambda way: (way[2].certain_gap, way[1].name))
    if found.certain_gap <= 0 and (few := _of_few_rows(rows, x, y)):
        return Summary(few, outcomes is x)
    high, low = percentages_apart(*found.shares)
    other = "the rest" if found.lower is None else groups.level(found.lower)
    share, outcome = f"{high} of {groups.those_with(found.higher)}", outcomes.level(found.outcome)
    if outcomes.is_question:
        claim = f"{share} {outcomes.answer(found.outcome)}"
    else:
        claim = f"{outcomes.name} is {outcome} for {share}"
    shares = tuple(zip((groups.level(found.higher), other), found.shares, (high, low), strict=True))
    return Summary(f"{claim}, against {low} for {other}", outcomes is x, shares, found)


def _plainest(counts: np.ndarray, rows: np.ndarray) -> Contrast:
    """For tables [group, outcome]. A group is set against each other one, and against the rest."""
    sizes, count = rows.sum(axis=1, keepdims=True), len(counts)
    # After the groups come their complements.
    counts, sizes = (np.vstack([own, own.sum(axis=0) - own]) for own in (counts, sizes))
    shares = counts / counts.sum(axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
    least, most = wilson_bounds(shares, sizes.clip(min=1), _CAUTION)
    penalty = 2 * (sizes < _FEWEST_ROWS)
    least, most = (least - penalty).round(12), (most + penalty).round(12)
    lowest = most[:count].argmin(axis=0)
    against_rest, against_one = (
        least[:count] - most[count:],
        least[:count] - most[:count].min(axis=0),
    )
    gaps = np.maximum(against_rest, against_one).round(10)
    # Of two outcomes either would do, and the later one is usually "yes".
    from_last = gaps[:, ::-1].T
    backwards, higher = np.unravel_index(from_last.argmax(), from_last.shape)
    outcome = gaps.shape[1] - 1 - int(backwards)
    is_one = against_one[higher, outcome] >= against_rest[higher, outcome]
    lower = int(lowest[outcome]) if is_one else None
    both = shares[[higher, count + higher if lower is None else lower], outcome]
    return Contrast(float(gaps[higher, outcome]), outcome, int(higher), lower, (both[0], both[1]))


def _of_few_rows(rows: np.ndarray, x: Variable, y: Variable) -> str | None:
    """Give counts in place of percentages, if the most surprising cell lies in a small group."""
    across, down = rows.sum(axis=1), rows.sum(axis=0)
    expected = np.outer(across, down) / rows.sum()
    surprise = (rows - expected) / np.sqrt(expected.clip(min=np.finfo(float).tiny))
    i, j = np.unravel_index(surprise.round(9).argmax(), rows.shape)
    totals = ((across[i], across), (down[j], down))
    if all(_FEWEST_ROWS <= own <= side.sum() - _FEWEST_ROWS for own, side in totals):
        return None
    levels = sorted([f"{x.name} {x.level(int(i))}", f"{y.name} {y.level(int(j))}"])
    return (
        f"too few rows for percentages: {rows[i, j]:,.0f} with {' and '.join(levels)}, "
        f"where chance would give {expected[i, j]:.2g}"
    )
