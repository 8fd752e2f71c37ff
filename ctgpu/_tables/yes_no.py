"""Which level of a yes/no variable is its yes."""

import re
from collections.abc import Sequence

from ctgpu._support.text import plain_label

# A code may come before the word, as in "0_no" and "2. No".
_CODE = r"\s*(\d+[\W_]+)?"
_PLAIN_NO = re.compile(rf"(?i){_CODE}(no|n|false|absent)\s*|0")
_NEGATION = re.compile(rf"(?i){_CODE}((no|not|non|none|never)\b.*|negative\s*)")
_PLAIN_YES = re.compile(rf"(?i){_CODE}(yes|y|true|t|present)\s*|1")
_BASELINE = re.compile(rf"(?i){_CODE}(placebo|control|sham)\s*")


def yes_level(labels: Sequence[str]) -> int | None:
    """Return the place of "yes" among two labels, or None unless just one of them says no.

    >>> yes_level(["1_yes", "0_no"]), yes_level(["non-smoker", "smoker"]), yes_level(["f", "m"])
    (0, 1, None)
    """
    if len(labels) != 2:
        return None
    words = [label.strip().casefold() for label in labels]
    if sorted(words) == ["f", "t"]:
        return words.index("t")
    says_no = [
        bool(
            is_plain_no(word) or _NEGATION.fullmatch(word) or word in (f"un{other}", f"non{other}")
        )
        for word, other in (words, words[::-1])
    ]
    return says_no.index(False) if sorted(says_no) == [False, True] else None


def leading_level(labels: Sequence[str]) -> int | None:
    """Like `yes_level`, but a level beside a placebo or a control leads too."""
    is_baseline = [_BASELINE.fullmatch(label) is not None for label in labels]
    return is_baseline.index(False) if sorted(is_baseline) == [False, True] else yes_level(labels)


def is_plain_no(label: str) -> bool:
    return _PLAIN_NO.fullmatch(plain_label(label)) is not None


def is_plain_yes(label: str) -> bool:
    """Whether the label says nothing that the variable's name does not."""
    return _PLAIN_YES.fullmatch(plain_label(label)) is not None
