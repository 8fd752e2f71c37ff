"""Say what a table shows: its plainest contrast, in percentages."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ctgpu._support.text import percentages_apart, plain_label

from .._columns.scales import Scale
from .contrasts import (
    FEWEST_ROWS,
    Contrast,
    Levels,
    Within,
    plainest,
)
from .directions import is_monotone, rank_correlation
from .stacking import Steps

_MOST_WORDS_IN_A_NOUN = 5
# A sentence gives a direction if the rank correlation is over this many standard errors from 0.
_PLAIN_TREND = 3
_NUMBER = r"-?\d+(?:\.\d+)?"
_BIN = re.compile(
    rf"(?:(?:≥ )?(?P<low>{_NUMBER}))?(?: to )?(?P<open>< )?(?P<high>(?<= ){_NUMBER})?"
)


class Summary(NamedTuple):
    text: str
    x_is_outcome: bool
    shares: tuple[tuple[str, float, str], ...] = ()  # of the two groups, with their names and texts
    contrast: Contrast | None = None
    rank_correlation: float = np.nan
    direction: int = 0  # the correlation's sign, if the table plainly rises or falls
    outcome: str = ""  # in words
    remarks: tuple[str, ...] = ()  # the parts of the text beside the contrast

    @property
    def gist(self) -> str:
        """Just the direction, if the text opens with one."""
        is_opening = self.direction and self.remarks and self.text.startswith(self.remarks[0] + ":")
        return self.remarks[0] if is_opening else self.text

    def with_remark(self, joint: str, remark: str) -> "Summary":
        return self._replace(text=self.text + joint + remark, remarks=(*self.remarks, remark))


def is_question(name: str) -> bool:
    return "?" in name or len(name.split()) > _MOST_WORDS_IN_A_NOUN


def plain_direction(correlation: Any, n: Any) -> Any:
    """The sign of a rank correlation in n rows, or 0 if it is missing or in doubt."""
    deviations = correlation * n**0.5
    return 1 * (deviations > _PLAIN_TREND) - 1 * (deviations < -_PLAIN_TREND)


def summary(
    counts: np.ndarray,
    rows: np.ndarray,
    x: Scale,
    y: Scale,
    *,
    x_is_outcome: bool,
    outcome: Levels | None = None,
    given: str = "",
    stratum_label: Callable[[int], str] = str,
) -> Steps[Summary]:
    """`counts` [stratum, x, y] give the percentages, and `rows` say how far they can be trusted.

    >>> from ctgpu.integrations._explaining.stacking import run_together
    >>> counts, both = np.array([[[21, 91], [79, 9]]]), np.arange(2)
    >>> rude = Scale("rude", ["no", "yes"], both, False)
    >>> reclines = Scale("reclines", ["never", "always"], both, False)
    >>> run_together([summary(counts, counts, rude, reclines, x_is_outcome=True)])[0].text
    'rude is “yes” for 79% of those whose reclines is “never”, against 9% for “always”'
    """
    table, all_rows = _as_one_stratum(counts), rows.sum(axis=0)
    ways = [(y, x, (yield from plainest(table.T, all_rows.T, y, x, outcome)))]
    if not x_is_outcome:
        ways.append((x, y, (yield from plainest(table, all_rows, x, y, None))))
    # Ties go by name, so that the result does not depend on the order of the columns.
    groups, outcomes, found = max(
        ways, key=lambda way: (not way[1].skip_codes, way[2].certain_gap, way[1].name)
    )
    correlation = yield from rank_correlation(counts, x, y)
    other = found
    if outcome and found.certain_gap <= 0:
        other = yield from plainest(table.T, all_rows.T, y, x, None)
    if other.certain_gap <= 0 and (few := _of_few_rows(rows, x, y)):
        return Summary(few, outcomes is x, rank_correlation=correlation)
    within = Within.of(found, counts.mT if outcomes is x else counts) if len(counts) > 1 else None
    if within:
        found = found._replace(shares=within.shares)
    said = _in_words(found, groups, outcomes, x_is_outcome=outcomes is x)
    sign = int(plain_direction(correlation, all_rows.sum()))
    direction = sign if sign and (yield from is_monotone(table, x, y, sign)) else 0
    said = said._replace(rank_correlation=correlation, direction=direction)
    are_scales = min(len(scale.ranked) for scale in (x, y)) > 2
    if are_scales and direction:
        said = _with_direction(said, groups.name, outcomes.name)
    if other.certain_gap > 0 >= found.certain_gap:
        said = said.with_remark("; ", f"the plainer difference is in {_named(other.outcome, x)}")
    if given:
        opening = f"within the levels of {given}"
        said = said._replace(text=f"{opening}, {said.text}", remarks=(opening, *said.remarks))
    if within and within.strata_disagree:
        each = (
            "{} against {} for “{}”".format(*percentages_apart(*shares), stratum_label(stratum))
            for stratum, shares in within.opposites
        )
        remark = "but the direction differs between those levels: " + ", and ".join(each)
        said = said.with_remark(", ", remark)
    return said


def _as_one_stratum(counts: np.ndarray) -> np.ndarray:
    """A table with the margins of all strata together, and just the departures within them."""
    pooled = counts.sum(axis=0)
    if len(counts) == 1:
        return pooled
    departures = pooled - _expected(counts)
    return (_expected(pooled[None]) + departures).clip(min=0)


def _expected(counts: np.ndarray) -> np.ndarray:
    across = counts.sum(axis=2) / counts.sum(axis=(1, 2)).clip(min=1e-300)[:, None]
    return across.T @ counts.sum(axis=1)


def _in_words(found: Contrast, groups: Scale, outcomes: Scale, *, x_is_outcome: bool) -> Summary:
    high, low = percentages_apart(*found.shares)
    outcome = _named(found.outcome, outcomes)
    higher = _named(found.higher, groups)
    lower = "the rest" if found.is_against_rest else _named(found.lower, groups)
    if is_question(groups.name):
        share = f"{high} of those who {_answer(found.higher, groups)}"
    else:
        share = f"{high} of those whose {groups.name} is {higher}"
    if is_question(outcomes.name):
        claim = f"{share} {_answer(found.outcome, outcomes)}"
    else:
        claim = f"{outcomes.name} is {outcome} for {share}"
    shares = tuple(zip((higher, lower), found.shares, (high, low), strict=True))
    text = f"{claim}, against {low} for {lower}"
    return Summary(text, x_is_outcome, shares, found, outcome=outcome)


def _with_direction(said: Summary, groups: str, outcomes: str) -> Summary:
    way = "higher" if said.rank_correlation > 0 else "lower"
    figure = f"(rank correlation {said.rank_correlation:.2f})".replace("-", "−")
    if is_question(groups) or is_question(outcomes):
        direction = f"higher answers to one go with {way} answers to the other {figure}"
    else:
        direction = f"higher {groups} goes with {way} {outcomes} {figure}"
    return said._replace(text=f"{direction}: {said.text}", remarks=(direction,))


def _answer(levels: Levels, scale: Scale) -> str:
    """Word an answer to a question. A tick box's label is dropped from the end of its name."""
    question = re.sub(rf"(?<=\S)\s*[-:] {re.escape(scale.labels[levels[0]])}$", "", scale.name)
    return f"answer {_named(levels, scale)} to “{question}”"


def _named(levels: Levels, scale: Scale) -> str:
    """Put one level in words, or several neighbouring levels at an end of a scale."""
    first, last = (plain_label(scale.labels[level]) for level in (levels[0], levels[-1]))
    ranked = scale.ranked
    if levels[-1] == ranked[-1] and (start := _BIN.fullmatch(first)) and scale.rises:
        if start["low"] and (len(levels) > 1 or start["low"] != first):
            return f"{_with_commas(start['low'])} or more"
    elif levels[0] == ranked[0] and (end := _BIN.fullmatch(last)) and scale.rises:
        if end["open"] and end["high"]:
            return f"under {_with_commas(end['high'])}"
        if (bound := end["high"] or end["low"]) and (len(levels) > 1 or bound != last):
            return f"{_with_commas(bound)} or less"
    if len(levels) == 1:
        return f"“{first}”"
    return f"“{first}” {'or' if len(levels) == 2 else 'to'} “{last}”"


def _with_commas(number: str) -> str:
    """Add thousands separators from five digits on, so that a year gets none."""
    whole, point, decimals = number.partition(".")
    return f"{int(whole):,}{point}{decimals}" if len(whole.lstrip("-")) > 4 else number


def _of_few_rows(by_stratum: np.ndarray, x: Scale, y: Scale) -> str | None:
    """Give counts in place of percentages, if the most surprising cell lies in a small group."""
    rows, expected = by_stratum.sum(axis=0), _expected(by_stratum)
    across, down = rows.sum(axis=1), rows.sum(axis=0)
    surprise = (rows - expected) / np.sqrt(expected.clip(min=np.finfo(float).tiny))
    i, j = divmod(int(surprise.round(9).argmax()), len(down))
    if all(FEWEST_ROWS <= total <= rows.sum() - FEWEST_ROWS for total in (across[i], down[j])):
        return None
    levels = sorted([f"{x.name} {_named((i,), x)}", f"{y.name} {_named((j,), y)}"])
    return (
        f"too few rows for percentages: {rows[i, j]:,.0f} with {' and '.join(levels)}, "
        f"where chance would give {expected[i, j]:.2g}"
    )
