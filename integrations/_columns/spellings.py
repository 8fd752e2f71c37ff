"""Recognise numbers, times and lists of options among labels, however a file spells them."""

import math
import re
from decimal import Decimal
from functools import lru_cache
from numbers import Real
from typing import Any

# A leading zero marks a code such as "01", which is no measurement.
_PLAIN = re.compile(r"[-+]?((0|[1-9]\d*)([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|[-+]?inf", re.IGNORECASE)
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([,.'\s])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d+)?")
_CLOCK = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([AP]M|Z|UTC|[-+]\d\d(:?\d\d)?)?"
_DAY = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d"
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


def is_whole(number: Any) -> bool:
    return number is not None and math.isfinite(number) and number == math.floor(number)


def spells_time(label: Any) -> bool:
    return isinstance(label, str) and _TIME.fullmatch(label) is not None


def options_in(answer: Any, separator: str, keep_brackets: bool = True) -> set[str]:
    """
    >>> sorted(options_in("Chat (one, two), a) Phone, Email", ","))
    ['Chat (one, two)', 'Email', 'a) Phone']
    """
    text = masked = str(answer)
    while keep_brackets and not set(separator) & set("()[]{}（）"):
        masked, changes = _BRACKETED.subn(lambda match: "\0" * len(match[0]), masked)
        keep_brackets = changes > 0
    options, start = set(), 0
    for piece in masked.split(separator):
        options.add(text[start : start + len(piece)].strip())
        start += len(piece) + len(separator)
    return options - {""}
