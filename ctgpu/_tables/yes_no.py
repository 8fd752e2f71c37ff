"""Which level of a yes/no variable is its yes."""

import re
from collections.abc import Sequence

from ctgpu._support.text import plain_label

# A code may come before the word, as in "0_no" and "2. No".
_CODE = r"\s*(\d+[\W_]+)?"
_NO = re.compile(rf"(?i){_CODE}((no|not|non|none|never)\b.*|(n|false|absent|negative)\s*)|0")
_PLAIN_YES = re.compile(rf"(?i){_CODE}(yes|y|true|t|present)\s*|1")


def yes_level(labels: Sequence[str]) -> int | None:
    """Return the place of "yes" among two labels, or None unless just one of them says no.

    >>> yes_level(["1_yes", "0_no"]), yes_level(["non-smoker", "smoker"]), yes_level(["f", "m"])
    (0, 1, None)
    """
    words = [plain_label(label).casefold() for label in labels]
    if sorted(words) == ["f", "t"]:
        return words.index("t")
    says_no = [_NO.fullmatch(word) is not None for word in words]
    return says_no.index(False) if sorted(says_no) == [False, True] else None


def is_plain_yes(label: str) -> bool:
    """Whether the label says nothing that the variable's name does not."""
    return _PLAIN_YES.fullmatch(plain_label(label)) is not None
