"""The one rule that says which columns have an order, for tests, sentences and plots alike."""

import re
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ctgpu._support.forks import check_threads_of
from ctgpu._support.text import encodable, plain_label

from .profile import Profile
from .selection import Conventions
from .spellings import as_number, is_whole

FEWEST_RANKS = 3  # two levels are in order either way round
_MOST_WORDS = 2  # such as "other", among labels that are amounts
_LONGEST_RATING = 11

# A dash is a minus at the start of a label, after "to", or after a bracket or a comparison.
_NUMBER = re.compile(
    r"(?:(?:^|(?<=[(\[<>≤≥=])|(?<=to )|(?<=[<>≤≥] ))[-−])?"
    r"\d+(?:,\d{3})*(?:\.\d+)?"
)
# As pandas and R write bins.
_INTERVAL = re.compile(r"[(\[]{0}, ?{0}[)\]]".format(r"(-?(?:\d+(?:\.\d+)?(?:e[-+]\d+)?|[iI]nf))"))
_THOUSANDS_POINT = re.compile(r"(?<=\d)\.(?=\d{3}\b)")
_BELOW = re.compile(r"(?i)^(<|≤|under|below|less|fewer|up to)|(or|and) (less|fewer|under|below)")
_ABOVE = re.compile(r"(?i)^(>|≥|over|above|more)|\+|(or|and) (more|over|above|older|up)")
_NOTHING = re.compile(r"(?i)none|never|zero|not at all")
_NEGATION = re.compile(r"(?i)(no|not|non|do(es)? not|did not)\b|\w+n['’]t\b")
# The last few must stand alone, since "missing teeth" and "not sure at all" are answers.
_NO_ANSWER = re.compile(
    r"(?i)\W*(i )?(do ?n.?t know|dk|n/?a|(not |in)applicable|not (asked|stated)|does not apply"
    r"|no (answer|opinion|response)|prefer not|refus(ed?|al)|declined? to|(legitimate|valid) skip"
    r"|(not sure|unknown|unsure|missing|skipped)(?! (?!or )\w))\b"
)
_NO_ANSWER_CODE = re.compile(r"-\d+|77+|88+|9+[6-9]")


class LevelOrder(NamedTuple):
    ranked: list[Any]  # the labels as people would list them
    off_scale: list[Any]  # the other labels, such as "don't know", which have no rank
    is_ordered: bool
    keeps_order: bool  # as labels such as "site 1" and "site 2" do too


def level_order(profile: Profile) -> LevelOrder:
    """A column has an order if its type says so, or if its labels are numbers, times or amounts."""
    rising = in_rising_order(profile, Conventions())
    labels = rising.ordered_labels()
    if not rising.is_ordered:
        order = _by_amounts(labels)
        # Numbers or dates that can be read in two ways, such as 1.000, have no sure order.
        return order if rising is profile else order._replace(is_ordered=False)
    off_scale = _codes_beside_a_rating(labels) or _no_answers_at_the_ends(labels)
    ranked = [label for label in labels if label not in off_scale]
    if len(ranked) < FEWEST_RANKS:
        ranked, off_scale = labels, []
    # "Higher" must mean the larger number, even in a scale that is listed downwards.
    falls = profile.declared_order and _are_amounts([str(label) for label in ranked[::-1]])
    return LevelOrder(
        ranked[::-1] if falls else ranked, off_scale, is_ordered=True, keeps_order=True
    )


def in_rising_order(profile: Profile, conventions: Conventions) -> Profile:
    """Order labels by the numbers or times that they spell. `is_ordered` says if that is sure.

    A profile whose labels spell neither is returned as it is.
    """
    if profile.is_ordered or profile.kind in ("numbers", "booleans") or not profile.labels:
        return profile._replace(is_ordered=True)
    labels = profile.ordered_labels()
    texts = list(map(encodable, labels))
    if not _NUMBER.search(" ".join(texts)):
        return profile
    check_threads_of("polars")
    column = pl.Series(texts).str.replace(r"^0+(\d+)$", "$1")
    readings = [values for _, values in conventions.read(column)]
    if not readings:
        return profile
    order = np.argsort(readings[0], kind="stable")
    is_sure = all((values[order][1:] > values[order][:-1]).all() for values in readings)
    return profile._replace(declared_order=[labels[i] for i in order], is_ordered=is_sure)


def in_listed_order(profile: Profile, conventions: Conventions) -> Profile:
    """Put all labels in the order in which people would list them. A sure order stays."""
    rising = in_rising_order(profile, conventions)
    if rising is not profile or not conventions.orders_amounts:
        return rising
    order = _by_amounts(rising.ordered_labels())
    if not order.is_ordered:
        return rising
    labels = [*order.ranked, *order.off_scale]
    return rising._replace(declared_order=labels, is_ordered=not order.off_scale)


def _by_amounts(labels: list[Any]) -> LevelOrder:
    """Order labels such as "<5", "5-9" and "10+" by their numbers."""
    none = [label for label in labels if _NOTHING.fullmatch(str(label))]
    words = [label for label in labels if not numbers_in(str(label)) and label not in none]
    numbered = [label for label in labels if numbers_in(str(label))]
    numbered.sort(key=lambda label: _amount(str(label)))
    ranked = [*none, *numbered]
    has_few_words = len(words) <= _MOST_WORDS and len(numbered) >= FEWEST_RANKS
    if (has_few_words or not words) and _are_surely_amounts(list(map(str, numbered))):
        return LevelOrder(ranked, words, is_ordered=True, keeps_order=True)
    has_numbers = len(numbered) == len(labels)
    return LevelOrder(
        numbered if has_numbers else labels, [], is_ordered=False, keeps_order=has_numbers
    )


@lru_cache(2**12)
def numbers_in(label: str) -> tuple[float, ...]:
    if interval := _INTERVAL.fullmatch(label):
        return tuple(map(float, interval.groups()))
    return tuple(float(text.replace(",", "").replace("−", "-")) for text in _NUMBER.findall(label))


def _amount(label: str) -> tuple[float, ...]:
    """A key by which "<5" comes before "5", then "5-9", and last "5+"."""
    first, *others = numbers_in(label)
    side = -1 if _BELOW.search(label) else 1 if _ABOVE.search(label) else 0
    return first, side, *others


def _are_surely_amounts(labels: list[str]) -> bool:
    """They are not if a point may mark thousands, and they would then be in another order."""
    whole = [_THOUSANDS_POINT.sub("", label) for label in labels]
    reordered = sorted(whole, key=_amount)
    return _are_amounts(labels) and (reordered == whole or not _are_amounts(reordered))


def _are_amounts(labels: list[str]) -> bool:
    """Whether the labels give rising amounts in one unit.

    An amount is a number or a range, and ranges do not overlap. So the labels "1 hour, 30 minutes",
    "1. cat, 2. dog" and "5/2020, 11/2019" do not.
    """
    if not all(map(numbers_in, labels)) or all(label[0].isalpha() for label in labels):
        return False
    amounts = list(map(_amount, labels))
    if any(low >= high for low, high in pairwise(amounts)):
        return False
    numbers = list(map(numbers_in, labels))
    if max(map(len, numbers)) > 2 or any(low[-1] > high[0] for low, high in pairwise(numbers)):
        return False
    # The ranges "800-1k, 1k-5k" change their unit. Seasons such as 2019/20 all seem to fall.
    if len({ends[0] > ends[1] for ends in numbers if len(ends) == 2}) > 1:
        return False
    if amounts[0][0] < 0:
        # Nobody numbers a list from below zero.
        return True
    endings = [_NUMBER.split(label)[-1] for label in labels]
    units = [_unit(ending) for ending in endings]
    if len(labels) > 2 and not any(units[1:-1]):
        # Words at an end of the scale, as in "65 or older", are no unit.
        return not any(ending[:1].isalpha() for ending in endings)
    return len(set(units)) == 1


def _unit(ending: str) -> str:
    """Three letters tell units apart, and leave out the ending of a plural."""
    words = _ABOVE.sub("", _BELOW.sub("", f" {ending}"))
    return "".join(filter(str.isalpha, words))[:3].casefold()


def _codes_beside_a_rating(labels: list[Any]) -> list[Any]:
    """Find codes such as 99 and −9 beside a short run of whole numbers, such as 1 to 5."""
    numbers = list(map(as_number, labels))
    if len(labels) > 2 * _LONGEST_RATING or None in numbers or not all(map(is_whole, numbers)):
        return []
    codes = [label for label in labels if _NO_ANSWER_CODE.fullmatch(plain_label(label))]
    rating = sorted(int(as_number(label)) for label in labels if label not in codes)
    is_run = rating in (list(range(len(rating))), list(range(1, len(rating) + 1)))
    if not (rating and is_run and len(rating) <= _LONGEST_RATING):
        return []
    return [] if rating[0] - 1 in numbers else codes


def _no_answers_at_the_ends(labels: list[Any]) -> list[Any]:
    """In the middle of a scale, a level such as "not sure" is there on purpose."""
    answers = [place for place, label in enumerate(labels) if not _NO_ANSWER.match(str(label))]
    return [*labels[: answers[0]], *labels[answers[-1] + 1 :]] if answers else []


def continues_scale(label: str, others: list[str]) -> bool:
    """Whether a label belongs on the scale of the others, as 0 does beside 1 to 5.

    "Poor" does too, though another column may mark just its rows. "No car" does not.
    """
    if _NOTHING.match(label):
        return True
    number, numbers = as_number(label), list(map(as_number, others))
    if number is None or None in numbers:
        return bool(numbers_in(label)) or not _NEGATION.match(label)
    return bool(number == 0 or min(abs(number - other) for other in numbers) <= 1)
