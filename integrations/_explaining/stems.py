"""Name each theme by the stem that its columns share, or else by its most central column."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from ctgpu._support.text import shorten_apart

# A run of letters, a number, or a word of camelCase.
_WORD = re.compile(r"\d+|[A-Z][a-z]+|[A-Z]+(?![a-z])|[^\W\d_A-Z]+")
_LEAST_SHARE = 0.6
# A long question that ends in one of its options, as in "Which pies? - Pecan" or "… [Pecan]".
_OPTION = re.compile(r"(?s).{30,}(?:\s-\s+(.+)|\[(.+)\])")


def short_titles(titles: list[str]) -> list[str]:
    """Call the option of a long question by the option alone, unless another has the same name."""
    options = (_OPTION.fullmatch(title) for title in titles)
    short = [
        found[found.lastindex or 0] if found else title
        for found, title in zip(options, titles, strict=True)
    ]
    uses = Counter(short)
    return [own if uses[own] == 1 else title for own, title in zip(short, titles, strict=True)]


def shortened(columns: Iterable[int], titles: Sequence[str], width: int) -> dict[int, str]:
    """Shorten the titles of some columns so that they still differ. Columns keep their order."""
    own = {column: titles[column] for column in columns}
    return dict(zip(own, shorten_apart(list(own.values()), width), strict=True))


def with_numbers_in_order(title: str) -> str:
    """A key by which "A2" comes before "A10"."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), title)


def theme_names(themes: list[list[int]], titles: list[str]) -> list[str]:
    """`themes` has each theme's columns, the most central first.

    >>> theme_names([[0, 1, 2], [3, 4, 5]], ["q1_a", "q1_b", "q1_c", "q2", "q3", "age"])
    ['q1…', 'q2 and others']
    """
    if not themes:
        return []
    stems, short = list(map(_stems, titles)), short_titles(titles)
    in_all = Counter(stem for own in stems for stem in own)
    names = []
    for members in themes:
        uses = Counter(stem for column in members for stem in stems[column])
        # Most members have the stem, and most columns that have it are members.
        telling = [
            stem
            for stem, count in uses.items()
            if count >= _LEAST_SHARE * max(len(members), in_all[stem])
        ]
        # The stem that the most members and the fewest other columns share, and then the longest.
        best = max(
            telling, key=lambda stem: (2 * uses[stem] - in_all[stem], len(stem), stem), default=None
        )
        names.append(best or f"{short[members[0]]} and others")
    return names


def _stems(title: str) -> set[str]:
    """A title's beginnings and endings, in whole words. A bare number or letter ends no stem."""
    words = list(_WORD.finditer(title))
    # A short first word of a sentence, such as "I", says nothing.
    ends = (
        word.end()
        for word in words
        if word.end() > 2 or title[word.end() :][:1] != " " or title[-1].isdigit()
    )
    beginnings = {title[:end] + "…" for end in ends}
    endings = (title[word.start() :] for word in words[1:])
    return beginnings | {"…" + ending for ending in endings if sum(map(str.isalpha, ending)) > 2}
