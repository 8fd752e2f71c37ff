"""Recognise numbers, times and lists of options among labels, however a file spells them."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal
from functools import lru_cache
from numbers import Real
from typing import Any

# A leading zero marks a code such as "01", which is no measurement.
_PLAIN = re.compile(r"[-+]?((0|[1-9]\d*)([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|[-+]?inf", re.IGNORECASE)
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([,.'\s])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d+)?")
_WITH_DECIMALS = re.compile(r"[-+−]?(?:\d+|\d{1,3}(?:[,.'\s]\d{3})+)([.,])\d+")
_TWO_OPTIONS = re.compile(r"([1-9]\d?),(1?[1-9]|10)")
_TRUTHS = {"true": "1", "false": "0"}
_CLOCK = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([AP]M|Z|UTC|[-+]\d\d(:?\d\d)?)?"
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH_NAME = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sept?|september"
    "|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d"
    rf"|(\d\d?[- /]?({MONTH_NAME})\.?,?[- /]?|({MONTH_NAME})\.? \d\d?,? )(\d{{4}}|\d\d)"
)
_TIME = re.compile(rf"({_DAY})([T ]{_CLOCK})?|{_CLOCK}|-?\d+:\d\d:\d\d", re.IGNORECASE)
# The built-in types come first, because checking for an abstract one is slow.
_NUMBERS = (int, float, Decimal, Real)
_BRACKETED = re.compile(r"\([^()]*\)|\[[^][]*\]|\{[^{}]*\}|（[^（）]*）")


@lru_cache(2**12)
def spelled_number(text: str) -> float | None:
    """Read text with a decimal point or comma, and perhaps thousands marks, as a number."""
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", "."))
    if grouped := _GROUPED.fullmatch(text):
        return float(grouped[1].replace(grouped[2], "") + (grouped[3] or "").replace(",", "."))
    return None


def as_number(label: Any) -> Any:
    """Return the number that a label is or spells, or None."""
    if isinstance(label, str):
        return spelled_number(label)
    return label if isinstance(label, _NUMBERS) else None


def writes_decimal_commas(fields: Collection[str], delimiter: str) -> bool:
    """Whether some of a file's fields are numbers with a decimal comma, and none with a point.

    "34,332" and "1,3" count only between semicolons, which go with decimal commas.
    """
    numbers = [field for field in fields if delimiter == ";" or not _may_list_options(field)]
    if marks := _sure_decimal_marks(numbers):
        return marks == {","}
    return delimiter == ";" and any("," in one and _WITH_DECIMALS.fullmatch(one) for one in numbers)


def _may_list_options(text: str) -> bool:
    """As "1,3" does, where someone chose the first and the third option."""
    pair = _TWO_OPTIONS.fullmatch(text)
    return pair is not None and int(pair[1]) < int(pair[2])


def _sure_decimal_marks(texts: Iterable[str]) -> set[str]:
    numbers = filter(None, map(_WITH_DECIMALS.fullmatch, texts))
    return {number[1] for number in numbers if not _may_be_thousands(number[0])}


def _may_be_thousands(text: str) -> bool:
    return bool((grouped := _GROUPED.fullmatch(text)) and not grouped[3])


def spell_numbers(labels: Iterable[Any]) -> bool:
    return all(spelled_number(str(label).replace("−", "-")) is not None for label in labels)


def usual_spellings(labels: Collection[Any], *, of_mixed_types: bool = False) -> dict[Any, Any]:
    """In a column of numbers, map each other spelling of a number to the shortest one.

    A column with any other label is left alone. So is "1.000", unless the point is surely decimal.
    The values of a transposed file's row are `of_mixed_types`, as each of its columns has a type of
    its own. Numbers then merge beside words too, and "True" is a spelling of 1.

    >>> usual_spellings(["1", "1.0", "−2", "1.000"]), usual_spellings(["1", "1.0", "1.0a"])
    ({'1.0': '1', '1.000': '1', '−2': '-2'}, {})
    """
    # Most columns hold words, or digits alone.
    are_digits = all(isinstance(label, str) and label.isdigit() for label in labels)
    are_stored = not any(isinstance(label, str) for label in labels)
    if are_digits or are_stored or not (of_mixed_types or spell_numbers(labels)):
        return {}
    texts = {label: str(label).replace("−", "-") for label in labels if spell_numbers([label])}
    if texts and of_mixed_types:
        texts |= {
            label: _TRUTHS[word] for label in labels if (word := str(label).lower()) in _TRUTHS
        }
    marks, alike = _sure_decimal_marks(texts.values()), defaultdict(list)
    for label, text in texts.items():
        is_plain = _PLAIN.fullmatch(text) and (not _may_be_thousands(text) or marks & set(text))
        alike[_exact_value(text) if is_plain else text].append((label, text))
    usual: dict[Any, Any] = {}
    for spellings in alike.values():
        shortest = min((text for _, text in spellings), key=lambda text: (len(text), text))
        usual |= {label: shortest for label, _ in spellings if label != shortest}
    return usual


def _exact_value(text: str) -> Decimal | str:
    try:
        return Decimal(text.replace(",", "."))
    except ArithmeticError:  # an exponent of 19 digits or more
        return text


def doubtful_merges(usual: Mapping[Any, Any]) -> list[list[str]]:
    """The merged labels that may be different codes, since each has decimals of its own.

    >>> doubtful_merges({"1.0": "1", "3.10": "3.1", "250.0": "250", "250.00": "250"})
    [['250.0', '250.00'], ['3.1', '3.10']]
    """
    by_number = defaultdict(list)
    for label, shortest in [*((one, one) for one in dict.fromkeys(usual.values())), *usual.items()]:
        if isinstance(label, str) and _WITH_DECIMALS.fullmatch(label):
            by_number[shortest].append(label)
    return sorted(sorted(labels) for labels in by_number.values() if len(set(map(len, labels))) > 1)


def is_whole(number: Any) -> bool:
    return number is not None and math.isfinite(number) and number == math.floor(number)


def spells_time(label: Any) -> bool:
    return isinstance(label, str) and _TIME.fullmatch(label) is not None


def options_in(answer: Any, separator: str) -> set[str]:
    """
    >>> sorted(options_in("Chat (one, two), a) Phone, Email", ","))
    ['Chat (one, two)', 'Email', 'a) Phone']
    """
    text = masked = str(answer)
    may_have_brackets = set(separator).isdisjoint("()[]{}（）")
    while may_have_brackets:
        masked, changes = _BRACKETED.subn(lambda match: "\0" * len(match[0]), masked)
        may_have_brackets = changes > 0
    options, start = set(), 0
    for piece in masked.split(separator):
        options.add(text[start : start + len(piece)].strip())
        start += len(piece) + len(separator)
    return options - {""}
